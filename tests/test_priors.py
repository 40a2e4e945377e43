"""Priors that users set: their constants, a shape process, and the paper's population."""

from dataclasses import fields, replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from outlines import EGG, T, cloud, distance, outline, xy

import torchroth
from torchroth import Model, Priors, Sampler, ShapeProcess, TorchrothError, geometry
from torchroth.cli import main
from torchroth.experiments import simulation
from torchroth.inference.pyro_sites import hierarchy, to_sites
from torchroth.inference.run import begin
from torchroth.inference.setup.planning import make_plan
from torchroth.model import priors as declared
from torchroth.model.process import ProcessMoments
from torchroth.priors import RETIRED
from torchroth.process import presets
from torchroth.process.covariance import FullCovariance, NormalTangential
from torchroth.process.stored import load_process, process_text
from torchroth.process.symmetry import Symmetry

pytestmark = pytest.mark.filterwarnings("ignore::torchroth.FitWarning")
CPU, SHORT = torch.device("cpu"), Sampler(chains=2, warmup=20, draws=50)
DEGREES = (1, 2, 8)


def mixed_batch():
    """Something for every key to act on."""
    y, x = np.mgrid[:20, :20]
    (mask,) = torchroth.read((x - 9) ** 2 + 2 * (y - 9) ** 2 < 50).clouds
    points = cloud(EGG, 0, count=60, seen=0.7)
    clouds = [
        replace(mask, noise=0.5),
        torchroth.Cloud("", xy(EGG[::100]), complete=True),
        torchroth.Cloud("", xy(EGG[::30]), complete=True),
        torchroth.Cloud("", points, np.arctan2(*(points - points.mean(0)).T[::-1])),
    ]
    named = [replace(c, name=str(i), group="ab"[i % 2]) for i, c in enumerate(2 * clouds)]
    return torchroth.PointBatch(tuple(replace(c, replicate=c.group) for c in named))


def log_density(model, batch, sites=None):
    """The Pyro model's, at the given or at starting values."""
    # Sampled extents would be found anew for each key, and change the density whatever it did.
    plan = make_plan(batch, model, CPU, extents="none")
    kernel, start, recorder = plan.build(Sampler(), 0, CPU)
    if sites is None:
        state = begin(start, kernel, recorder, Sampler(chains=1)).state
        sites = {k: v[0] for k, v in to_sites(state, kernel.problem).items()}
    with pyro.validation_enabled(False):
        trace = pyro.poutine.trace(pyro.condition(hierarchy(kernel.problem), sites)).get_trace()
    return float(trace.log_prob_sum()), sites


def test_every_key_changes_the_log_density():
    batch = mixed_batch()
    models = {
        "population": Model(degrees=DEGREES, correspondence="arc_length"),
        "asymmetry": Model("independent", DEGREES, symmetry={"radial": 2}),
        "mean_weight": Model("paper", DEGREES, correspondence="arc_length"),
    }
    usual = {name: log_density(model, batch) for name, model in models.items()}
    for key in (key for key in fields(Priors)[1:] if key.name not in RETIRED):
        name = key.name if key.name in models else "population"
        value = 1.2 * np.array(key.default)
        model = replace(models[name], priors={key.name: value.tolist()})
        assert abs(log_density(model, batch, usual[name][1])[0] - usual[name][0]) > 1e-6, key.name
    first, sites = log_density(Model("independent", priors={"process": "moon"}), batch)
    assert log_density(Model("independent", priors={"process": "star"}), batch, sites)[0] != first


@pytest.mark.parametrize("kind", ["gibbs", "paper"])
def test_a_priors_family_is_changed_in_one_place_for_pyro_and_the_fit(kind, monkeypatch):
    """The noise is 0.02 radii, and the new family has no mass under 0.04."""
    batch, model = torchroth.read(cloud(EGG, 0, count=60)), Model(degrees=(1, 4, 16))

    def noise():
        result = torchroth.fit(batch, model=model, sampler=replace(SHORT, kind=kind))
        return (result.posterior["noise"] / result.posterior["size"]).values

    (usual, sites), before = log_density(model, batch), noise()
    monkeypatch.setattr(declared, "log_errors", lambda mean, sd: dist.Uniform(mean + 1, mean + 2))
    assert log_density(model, batch, sites)[0] < usual - 10
    assert np.median(before) < 0.025 and noise().min() > 0.04


def test_a_retired_key_is_accepted_with_a_notice_and_changes_nothing():
    points = cloud(EGG, 0, count=60, seen=0.7)
    usual, given = (
        torchroth.fit(points, model=Model(priors=priors), sampler="map")
        for priors in ({}, dict.fromkeys(RETIRED, 2.0))
    )
    assert usual.shapes.observed_share[0] < 0.9
    assert given.curves.equals(usual.curves)
    (notice,) = set(given.notices) - set(usual.notices)
    assert all(f"priors.{key}" in notice for key in RETIRED)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"priors": {"nois": 1}}, "no key priors.nois. Did you mean priors.noise?"),
        ({"priors": {"second_scale": 0}}, "priors.second_scale .* improper"),
        ({"priors": {"noise": [0.1, float("inf")]}}, "priors.noise .* improper"),
        ({"priors": {"noise": [1, 2, 3]}}, "priors.noise must be a median"),
        ({"priors": {"pose_sd": "wide"}}, "priors.pose_sd must be a number"),
        ({"priors": {"process": "comet"}}, "priors.process=comet: there is no file"),
        ({"priors": presets.moon(), "degrees": (1, 4, 16)}, "priors.process has the degrees"),
        ({"priors": {"process": {"degrees": [1], "levels": [{"sdd": 1}]}}}, "no key sdd"),
        ({"priors": {"process": {"degrees": [1, 4], "levels": [{"sd": 1}]}}}, "priors.process: 2"),
        ({"priors": ShapeProcess([1], [0.1], [torch.zeros(3, 2)])}, "priors.process .* no area"),
        ({"symmetry": {"radial": 0}}, "model.symmetry.radial"),
        ({"symmetry": {"mirror": True}, "kind": "paper"}, "does not go with"),
    ],
)
def test_a_bad_prior_is_named(given, message):
    with pytest.raises(TorchrothError, match=message):
        torchroth.fit(xy(EGG[::10]), model=Model(**given))


@pytest.mark.parametrize("key", ["priors.nois=1", "+priors.nois=1", "+model.priors.noise=1"])
def test_the_command_refuses_unknown_keys(key, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([f"input={tmp_path}/none.csv", f"output={tmp_path}/out", key])
    assert "there is no key" in capsys.readouterr().err


def test_the_priors_used_are_stored_and_reported(tmp_path):
    np.savetxt(tmp_path / "a.csv", cloud(EGG, 0), delimiter=",", header="x,y", comments="")
    given = ["+priors.evenness=0", "priors.noise=0.05", "model.symmetry={mirror:true}"]
    main([str(tmp_path / "a.csv"), f"output={tmp_path}/out", "sampler=map", *given])
    model = Model(**torchroth.load(tmp_path / "out").settings["model"])
    assert model == Model(priors=Priors(evenness=0, noise=0.05), symmetry={"mirror": True})
    assert "priors.noise" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("more", [[], ["priors=star"], ["model.symmetry.radial=3"]])
def test_a_sheet_of_the_priors_is_drawn(more, tmp_path):
    main(["experiment=prior", "experiment.columns=2", f"output={tmp_path}", *more])
    assert (tmp_path / "prior.png").stat().st_size > 10_000


def test_a_process_keeps_its_means_covariances_and_symmetry_in_a_file(tmp_path):
    rows = torch.randn(3, 18, generator=torch.Generator().manual_seed(0)).double() / 20
    spreads = [0.05, FullCovariance(rows.T @ rows), NormalTangential(0.1, 0.0)]
    means = presets.moon(dtype=torch.float64).means
    process = ShapeProcess((1, 4, 22), spreads, means, symmetry=Symmetry(mirror=True))
    (tmp_path / "process.yaml").write_text(process_text(process))
    ours, read = ProcessMoments.of(process), ProcessMoments.of(load_process(str(tmp_path)))
    torch.testing.assert_close(
        (read.mean, read.covariances), (ours.mean, ours.covariances), atol=1e-5, rtol=0
    )


def test_the_true_process_fits_twelve_points_closely():
    seen = [simulation._specimen(1, "moon", 0, i, points=12, noise=0.03) for i in range(20)]
    given, usual = (
        list(simulation._scored(seen, simulation._fit(seen, model, {"sampler": "map"})))
        for model in (Model("independent", priors=presets.moon()), "independent")
    )
    assert np.mean([row["coverage"] for row in given]) > 0.78  # a process fixes their t
    assert sum(row["error"] for row in given) < 0.4 * sum(row["error"] for row in usual)


def test_a_population_that_was_learnt_completes_a_shape(tmp_path):
    rng = np.random.default_rng(0)
    shapes = [30 * EGG * (1 + 0.02 * rng.normal() * np.cos(3 * T)) for _ in range(9)]
    torchroth.fit([xy(z[::6]) for z in shapes[1:]], sampler="map").save(tmp_path, report=False)
    model = Model(priors={"process": tmp_path})
    result = torchroth.fit({"cut": xy(shapes[0][:400:5])}, model=model, sampler="map")
    assert distance(outline(result, "cut"), shapes[0]) < 0.3


def test_the_papers_population_recovers_planted_level_means():
    """The planted means are a draw of their prior, and the chains must have converged."""
    generator, degrees = torch.Generator().manual_seed(0), (1, 3, 6)
    bean = torch.tensor([[0, 0], [1, 0], [0.25, 0], [0, 0.12], [0.05, 0]]).double()
    spreads = [NormalTangential(0.04, 0.02)] * 3
    prior = ShapeProcess.around(bean, degrees, spreads)
    sds = torch.tensor([0.02, 0.04])
    planted = [mean + sds * torch.randn(mean.shape, generator=generator) for mean in prior.means]
    control = ShapeProcess(degrees, spreads, planted).sample(24, generator=generator)
    t = torch.rand(24, 80, generator=generator).double() * 2 * np.pi
    points = geometry.curve(control, t) + 0.01 * torch.randn(24, 80, 2, generator=generator)
    model = Model("paper", scale="keep", priors=prior)
    result = torchroth.fit(list(points.numpy()), model=model)
    assert result.convergence.loc["level means", "rhat"] < 1.05
    low, high = result.posterior["level_mean"].quantile([0.025, 0.975], ("chain", "draw")).values
    truth = torch.cat(planted).numpy()
    assert ((low < truth) & (truth < high)).mean() > 0.88
    assert min(result.sample_stats[f"degree_{n}_acceptance_rate"].mean() for n in degrees) > 0.2
    assert result.levels("0")["degree"].unique().tolist() == list(degrees)


def test_the_papers_levels_are_accepted_on_ragged_traces():
    rng = np.random.default_rng(0)
    ragged = [
        EGG * (1 + 0.05 * np.convolve(rng.normal(size=619), np.hanning(20), "valid"))
        for _ in range(5)
    ]
    short = Sampler(chains=1, warmup=10, draws=20)
    stats = torchroth.fit(list(map(xy, ragged)), model="paper", sampler=short).sample_stats
    assert min(stats[f"degree_{n}_acceptance_rate"].mean() for n in (1, 4, 22)) > 0.5


@pytest.mark.parametrize("model", ["independent", Model(mirror=True), Model("paper", mirror=True)])
def test_the_levels_build_each_shape(model):
    bean = EGG * (1 + 0.1 * np.sin(3 * T))
    shapes = {"a": 20 * bean + 50, "b": 9j * bean.conj(), "c": -bean}
    result = torchroth.fit({k: xy(z[::5]) for k, z in shapes.items()}, model=model, sampler="map")
    table = result.levels()
    for name, rows in table[table["degree"] == table["degree"].max()].groupby("shape"):
        curve = geometry.curve(torch.tensor(rows[["x", "y"]].to_numpy()), torch.tensor(T))
        assert distance(curve.numpy() @ [1, 1j], shapes[name]) < 0.02 * shapes[name].std()
    assert len(result.plot("levels", shapes="a").axes) == table["degree"].nunique()


def test_new_shapes_are_set_against_a_population_that_had_a_process():
    seen = [simulation._specimen(2, "moon", 0, i, points=60, noise=0.01) for i in range(6)]
    stored = simulation._fit(seen, Model(priors={"process": "moon"}), {"sampler": "map"})
    cut = simulation._specimen(2, "moon", 1, 0, points=60, noise=0.01, gap=0.25)
    found = stored.predict(torchroth.PointBatch((cut.cloud,)), sampler="map")
    assert found.population is None
    assert distance(outline(found, cut.cloud.name), cut.truth) < 0.04 * cut.truth.std()
