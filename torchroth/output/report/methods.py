"""A paragraph for the methods section of a paper: only what this fit did."""

from collections.abc import Iterator
from dataclasses import asdict
from importlib.metadata import version

from torchroth._util.text import listing
from torchroth.analysis.permutation import FEWEST_ARRANGEMENTS
from torchroth.analysis.quality import RHAT_LIMIT
from torchroth.analysis.record import FitRecord, is_excluded
from torchroth.analysis.shape_summary import HULL_DRAWS
from torchroth.data.batch import EXCLUDED
from torchroth.model.design import has_random_replicates
from torchroth.output.report.alignment import aligned_in, alignment_sentences
from torchroth.output.report.findings import Tables
from torchroth.output.text import band_scope, covariate_label
from torchroth.priors import Priors

CITATION = "Gu, Pati and Dunson, arXiv:1201.1658"


def methods(result: FitRecord, tables: Tables) -> str:
    """`tables` are those of the report's sections, and tell which analyses were made."""
    parts = _data(result), _model(result), _priors(result), _sampling(result), _intervals(result)
    return " ".join(sentence for part in (*parts, _analyses(result, tables)) for sentence in part)


def _is_release_1(result: FitRecord) -> bool:
    """Its model was another, and is not described. The settings cannot tell: a finished
    checkpoint of release 1 is reported under today's."""
    return "read_as" not in result.shapes


def _has_process(result: FitRecord) -> bool:
    return result.settings["model"]["priors"]["process"] is not None


def _data(result: FitRecord) -> Iterator[str]:
    fitted = result.shapes.dropna(subset="area")
    fitted_with = result.posterior.attrs.get("fitted_with", version("torchroth"))
    release = "release 1" if _is_release_1(result) else f"version {fitted_with}"
    outlines = f"{len(fitted):,} outlines were" if len(fitted) != 1 else "One outline was"
    yield (
        f"{outlines} fitted with torchroth ({release}), a Bayesian model of closed curves that "
        f"builds on multiscale Roth curves ({CITATION})."
    )
    excluded = result.shapes["status"][is_excluded(result.shapes)].str.removeprefix(EXCLUDED)
    if len(excluded):
        counts = ", ".join(f"{why}: {count:,}" for why, count in excluded.value_counts().items())
        yield f"Before fitting, {len(excluded):,} shape(s) were excluded ({counts})."
    if left := len(result.shapes) - len(fitted) - len(excluded):
        yield f"Another {left:,} could not be fitted."
    if flagged := (fitted["status"] != "ok").sum():
        yield f"{flagged:,} fit(s) were flagged as doubtful, and not excluded."


def _model(result: FitRecord) -> Iterator[str]:
    model, posterior = result.settings["model"], result.posterior
    if "population_run" in result.settings:
        yield "Each shape was fitted against a population fitted earlier, which was held fixed."
    elif result.population is not None:
        mirrors = ", allowing mirror images" * model["mirror"]
        yield (
            f"Shapes were aligned in {aligned_in(result)}{mirrors}, and modelled jointly as "
            "random deformations of a central shape."
        )
        yield from alignment_sentences(result)
        yield from _design(result)
    elif posterior.sizes["shape"] > 1:
        yield "Shapes were fitted separately, with no alignment to one another."
    if model["noise"] == "shared":
        yield "One level of noise was assumed for all shapes."
    if model["degrees"]:
        yield f"The degrees of the levels were set to {', '.join(map(str, model['degrees']))}."
    if "asymmetry" in result.shapes:
        mirror, radial = model["symmetry"]["mirror"], model["symmetry"]["radial"]
        kinds = ["mirror"] * mirror + [f"{radial}-fold radial"] * (radial > 1)
        yield _symmetry(" and ".join(kinds), result)
    if not model["gaps"]:
        yield "Every outline was taken to be complete."


def _symmetry(kinds: str, result: FitRecord) -> str:
    fitted = result.shapes.dropna(subset="area")
    closed = (fitted["read_as"] == "trace") & (fitted["observed_share"] == 1)
    if result.population is not None or "population_run" in result.settings or not closed.any():
        return f"Approximate {kinds} symmetry was assumed."
    if closed.all():
        return f"The departure from {kinds} symmetry was measured, and no symmetry was assumed."
    return f"Approximate {kinds} symmetry was assumed, except of closed traces."


def _replication(result: FitRecord) -> tuple[bool, bool]:
    """Whether replicates have random effects, and whether groups share some of them."""
    if "replicate_index" not in result.posterior:
        return False, False
    groups, labels = (result.posterior[f"{name}_index"].values for name in ("group", "replicate"))
    return has_random_replicates(groups, labels), len(set(zip(groups, labels))) > len(set(labels))


def _design(result: FitRecord) -> Iterator[str]:
    assert result.population is not None
    groups, covariates = result.population.groups, result.population.covariates
    if "cluster_probability" in result.posterior:
        chosen = result.settings["model"]["clusters"] == "auto"
        yield (
            f"They were first assigned to {len(groups)} cluster(s), a number "
            f"{'chosen from the data' if chosen else 'set in advance'}, and the fit took that "
            "assignment as known."
        )
    elif len(groups) > 1:
        counts = result.posterior["group_index"].to_series().value_counts()
        sizes = [f"{name}, n = {counts.get(index, 0):,}" for index, name in enumerate(groups)]
        shown = "; ".join(sizes) if len(sizes) <= 10 else f"{len(sizes):,} groups"
        yield f"Each group had its own central shape ({shown})."
    random, paired = _replication(result)
    if paired:
        yield "Groups were compared within the replicates that they shared, by fixed effects."
    if random:
        yield f"Shapes of one replicate{' and group' * paired} shared a random effect."
    if covariates:
        labels = [covariate_label(name, result) for name in covariates]
        yield f"Linear effects of {listing(labels, most=20)} were included."


def _priors(result: FitRecord) -> Iterator[str]:
    if _is_release_1(result):
        yield "The priors were the fixed ones of that release."
        return
    model = result.settings["model"]
    priors = Priors.of(model["priors"])
    if result.population is not None and (model["kind"] == "paper" or _has_process(result)):
        centre = "a given shape process" if _has_process(result) else "preliminary fits"
        yield (
            "As in that paper, the deformations of each level had their own mean and covariance, "
            f"with a normal-inverse-Wishart prior centred on {centre}."
        )
    elif result.population is not None:
        yield (
            "The covariance among shapes had an inverse-Wishart prior centred on that of the "
            "multiscale deformation process, with a learnt weight (log-normal prior, median "
            f"{priors.strength[0]:g} shapes, log sd {priors.strength[1]:g})."
        )
    elif "population_run" not in result.settings:
        yield (
            "The prior was a given shape process."
            if _has_process(result)
            else "The prior was the multiscale deformation process with a learnt, log-normal scale "
            f"for each level, of median {priors.second_scale:g} / n^{priors.scale_decay:g} radii "
            "at degree n > 1."
        )
    usual = asdict(Priors())
    changed = [
        f"{key} = {list(value) if isinstance(value, tuple) else value}"
        for key, value in asdict(priors).items()
        if key != "process" and value != usual[key]
    ]
    exceptions = f", except {', '.join(changed)}" * bool(changed)
    yield f"The constants of the priors had their default values{exceptions}."


def _sampling(result: FitRecord) -> Iterator[str]:
    sampler, sizes, seed = (
        result.settings["sampler"],
        result.posterior.sizes,
        result.settings["seed"],
    )
    if result.approximate:
        yield (
            f"The posterior was approximated about its mode (sampler=map, seed {seed}), so all "
            "95% bands and intervals are approximate, and convergence was not assessed."
        )
    else:
        yield (
            f"The posterior was sampled by Markov chain Monte Carlo (sampler={sampler['kind']}, "
            f"seed {seed}) in {sizes['chain']} chain{'s' * (sizes['chain'] > 1)}, keeping "
            f"{sizes['draw']:,} draws of each after {sampler['warmup']:,} warm-up sweeps."
        )
        if "sampled_t" in result.posterior.attrs:
            yield "As in that paper, each point's place along its curve was sampled on a grid."
        health = result.convergence
        yield (
            "Over the quantities monitored, the largest split R-hat was "
            f"{health['rhat'].max():.3f} and the smallest effective sample size "
            f"{health['ess'].min():.0f}"
        ) + (
            " (rank-normalised; Vehtari et al. 2021)."
            if (stride := result.posterior.attrs.get("stride", 1)) == 1
            else f". These and any population used {stride} times as many draws as were kept, "
            "and single shapes' effective sample sizes are by batch means."
        )
        if health["rhat"].max() >= RHAT_LIMIT:
            yield f"Not all of them had converged, taken as R-hat under {RHAT_LIMIT}."
        yield "Bands round outlines are pointwise 95% credible bands."
    if not _is_release_1(result):
        # What follows the colon is advice to the user.
        yield band_scope(result).partition(":")[0].removesuffix(".") + "."


def _intervals(result: FitRecord) -> Iterator[str]:
    """What was sampled of broken shapes, and each interval that is not a quantile of the draws."""
    if _is_release_1(result):
        return
    fitted = result.shapes.dropna(subset="area")
    broken = fitted["observed_share"] < 1
    if "extents" in result.posterior.attrs:
        yield (
            "Where a shape was broken or sparse, the length and form of what was not seen were "
            "sampled too, and its band holds the places that were neither inside nor outside it "
            "with 97.5% probability. Fine detail there, and any corner of a lone shape, were drawn "
            "from their priors."
        )
    elif broken.any():
        yield "The length of each missing arc was estimated first, and then held fixed."
    if any(cloud.breaks for cloud in result.batch.clouds) and broken.any():
        yield "Draws of a broken shape's area were raised to at least the area that was seen."
    if ((fitted["read_as"] == "trace") & ~broken).any():
        yield "Bands of closed traces are normal approximations, smoothed along the outline."
    yield f"Intervals of solidity are Student t intervals from {HULL_DRAWS} draws."


def _analyses(result: FitRecord, tables: Tables) -> Iterator[str]:
    random, paired = _replication(result)
    units = "replicates" if "replicate_index" in result.posterior else "shapes"
    unrandom = "paired by replicate" if paired else f"taking {units} to be independent"
    tools = {
        "boundary": "simultaneous 95% bands along the outline",
        "measures": "95% intervals from a linear model of each measure, "
        + ("with random replicates" if random else unrandom),
    }
    subjects = {"group": "Group differences", "covariate": "Effects of covariates"}
    made: dict[str, list[str]] = {}
    for kind, subject in subjects.items():
        found = {words: tables.get(f"{kind}_{part}.csv") for part, words in tools.items()}
        # A design that allows no test has its tables all the same, with no intervals.
        used = [k for k, table in found.items() if table is not None and table["lo"].notna().any()]
        if used:
            made.setdefault(" and with ".join(used), []).append(subject)
    for how, what in made.items():
        yield f"{' and '.join(what).capitalize()} were assessed with {how}."
    if made and "blind_curve" in result.posterior:
        yield (
            "Outlines were aligned with no knowledge of their labels, and tested by permuting the "
            f"reduced model's residuals with {units} as the units, or by rotating them where "
            f"there were under {FEWEST_ARRANGEMENTS} arrangements. The statistic was the largest t "
            "along the boundary, or among harmonic amplitudes where shapes had no common "
            "orientation."
        )
    if "anova.csv" in tables and (formula := result.settings["model"].get("formula")):
        yield (
            f"The terms of {formula} were tested by Procrustes analysis of variance, with type II "
            "sums of squares and residual randomisation in each term's own stratum."
        )
    if made:
        yield "Adjusted p values control the false discovery rate (Benjamini and Hochberg)."
    if "modes.csv" in tables:
        yield "Modes of variation are the principal components of the aligned outlines."
