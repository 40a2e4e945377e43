"""The draws of what shapes share, as variables of the posterior."""

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchroth.analysis.blind import HARMONICS
from torchroth.analysis.effects import resistant
from torchroth.analysis.members import UNTHINNED
from torchroth.analysis.terms import with_terms
from torchroth.analysis.variation import boundary_sds
from torchroth.data.formula import Formula
from torchroth.inference.draws import Draws
from torchroth.inference.setup.frame import aligned_pilots
from torchroth.inference.setup.plan import Plan
from torchroth.inference.setup.study import Study


def with_population(posterior: xr.Dataset, draws: Draws, stride: int, plan: Plan) -> xr.Dataset:
    """If the shapes' draws are one in `stride`, so are the population's, and all are kept too."""
    shared = _population(draws, plan)
    chained = [name for name, value in shared.data_vars.items() if "draw" in value.dims]
    posterior = posterior.assign(shared.isel(draw=slice(stride - 1, None, stride)).variables)
    if stride > 1:
        whole = {f"{UNTHINNED}{name}": shared[name].variable for name in chained}
        posterior = posterior.assign(xr.Dataset(whole).rename_dims(draw=f"{UNTHINNED}draw"))
    posterior["mirrored"] = posterior["mirrored"].astype(np.int8)
    posterior["noise_rate"] = ((posterior["noise"] / posterior["size"]) ** 2).mean("shape").variable
    return posterior.set_coords(list(shared.coords)).assign_attrs(shared.attrs)


def _population(draws: Draws, plan: Plan) -> xr.Dataset:
    frame, each = plan.frame, ("chain", "draw")
    assert frame is not None and plan.study is not None

    def curve(values: Tensor, *dims: str) -> tuple[tuple[str, ...], np.ndarray]:
        return (*each, *dims, "harmonic", "xy"), torch.view_as_real(values).numpy()

    rows, classes = plan.study.group_rows[:, : plan.study.design.fixed], plan.study.group_classes
    mean = draws["central"].mean((0, 1))
    draws = draws | {"new_member": _new_members(draws, plan.study)}
    offsets = resistant((rows + 0j) @ draws["effects"], mean, plan.model)
    probed = rows @ draws["effect_offset"]
    probed = probed + draws["central_offset"][:, :, None]
    central, new, loadings = (draws[k].flatten(0, 1) for k in ("central", "new_member", "loadings"))
    sds = boundary_sds(central, new, loadings, frame.degrees, frame.correspondence == "elastic")
    posterior = (
        xr.Dataset()
        .assign_coords(
            group=np.array(plan.groups, object),
            degree=list(frame.degrees),
            group_index=("shape", [member.group for member in plan.members]),
            source=np.array(list(sds), object),
        )
        .assign(
            central=curve(draws["central"]),
            parent=curve(draws["central"]),
            group_offset=curve(offsets, "group"),
            group_central=curve(draws["central"][:, :, None] + offsets, "group"),
            loadings=curve(draws["loadings"], "factor"),
            new_member=curve(draws["new_member"], "member"),
            boundary_sd=(("source", "place"), frame.unit * torch.stack(list(sds.values())).numpy()),
            central_offset=((*each, "probe"), frame.unit * draws["central_offset"].numpy()),
            group_central_offset=((*each, "group", "probe"), frame.unit * probed.numpy()),
            boundary_variance=(
                (*each, "probe"),
                frame.unit**2 * draws["boundary_variance"].numpy(),
            ),
            variation=((*each, "term"), draws["normal_scale"].log().numpy()),
            normal_scale=((*each, "degree"), frame.unit * draws["normal_scale"].numpy()),
            tangential_scale=((*each, "degree"), frame.unit * draws["tangential_scale"].numpy()),
            strength=(each, draws["strength"].numpy()),
            group_scale=(each, np.full(draws["strength"].shape, plan.priors.effect_sd)),
            group_spread=((*each, "group"), draws["spread"][..., classes].sqrt().numpy()),
        )
    )
    if "level_mean" in draws:
        means = frame.unit * draws["level_mean"].unflatten(-1, (-1, 2)).numpy()
        posterior["level_mean"] = (*each, "site", "direction"), means
    posterior.attrs |= {"correspondence": frame.correspondence, "templates": frame.templates}
    if plan.model.rotation == "keep":
        posterior.attrs["frame_rotation"] = frame.rotation
    posterior.attrs |= {"unit": frame.unit, "keep_scale": int(plan.model.scale == "keep")}
    return _with_study(_with_pilots(posterior, plan), draws, plan)


def _with_pilots(posterior: xr.Dataset, plan: Plan) -> xr.Dataset:
    """What tests of outline use, and how many points a whole tracing of each shape has."""
    curves = torch.view_as_real(aligned_pilots(plan.members, HARMONICS)).float().numpy()
    sizes = [member.cloud.size * np.exp(member.placement.pose[0]) for member in plan.members]
    counts = []
    for cloud, member in zip(plan.clouds, plan.members):
        seen = 1 - sum(width for _, width in member.gaps) / (2 * np.pi)
        counts.append(len(cloud.points) / max(len(cloud.tracers), 1) / seen)
    return posterior.assign(
        blind_curve=(("shape", "blind_harmonic", "xy"), curves),
        blind_size=("shape", sizes),
        point_count=("shape", counts),
    )


def _new_members(draws: Draws, study: Study) -> Tensor:
    """A new shape is of a new replicate, and has the covariates of some member."""
    new, count = draws["new_member"], study.covariates.shape[1]
    new = new * (1 + study.replicate_variance) ** 0.5
    if not count:
        return new
    rng, columns = np.random.default_rng(0), slice(study.design.fixed - count, study.design.fixed)
    rows = study.rows[:, columns][rng.integers(len(study.rows), size=new.shape[:3])]
    return new + ((rows + 0j) @ draws["effects"][:, :, -count:]).to(new.dtype)


def _with_study(posterior: xr.Dataset, draws: Draws, plan: Plan) -> xr.Dataset:
    study, each = plan.study, ("chain", "draw")
    assert study is not None
    if "population_asymmetry" in draws:
        kinds = (*each, "asymmetry_kind"), draws["population_asymmetry"].numpy()
        posterior = posterior.assign(population_asymmetry=kinds)
    if plan.model.formula is not None:
        log_sizes = np.asarray(study.covariates.get("size", np.ones(len(plan.clouds))))
        terms = Formula.of(plan.model.formula, plan.clouds).terms(log_sizes)
        posterior = with_terms(posterior, terms)
    if study.replicates is not None:
        posterior = posterior.assign_coords(replicate_index=("shape", study.replicates))
        posterior.attrs["replicate_variance"] = study.replicate_variance
    if count := study.covariates.shape[1]:
        sds = torch.tensor(study.covariates.std().to_numpy())[:, None]
        mean = draws["central"].mean((0, 1))
        slopes = resistant(draws["effects"][:, :, -count:], mean, plan.model) / sds
        probed = draws["effect_offset"][:, :, -count:] / sds * posterior.attrs["unit"]
        posterior = posterior.assign_coords(covariate=np.array(study.covariates.columns, object))
        posterior = posterior.assign(
            covariate_value=(("shape", "covariate"), study.covariates.to_numpy()),
            effect=((*each, "covariate", "harmonic", "xy"), torch.view_as_real(slopes).numpy()),
            effect_offset=((*each, "covariate", "probe"), probed.numpy()),
        )
    return posterior


def with_levels(posterior: xr.Dataset, deformations: np.ndarray, plan: Plan) -> xr.Dataset:
    """A `site` is one control point of one level. Deformations are in physical units."""
    assert plan.process is not None and plan.frame is not None
    degrees = np.array(plan.process.degrees)
    sizes = np.array(
        [member.cloud.size * np.exp(member.placement.pose[0]) for member in plan.members]
    )
    own = deformations.reshape(len(sizes), -1, 2)
    posterior = posterior.assign_coords(
        site_degree=("site", degrees.repeat(2 * degrees + 1)),
        direction=np.array(["tangential", "normal"], object),
        level_pose=(("shape", "angle"), np.array([m.placement.pose[1:] for m in plan.members])),
    )
    posterior["deformation"] = ("shape", "site", "direction"), own * sizes[:, None, None]
    if plan.priors.process is not None:
        posterior.attrs["uneven_speed"] = 1
    return posterior
