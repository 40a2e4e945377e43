"""The result of a finished checkpoint of format 1. Its curves do not run at even speed, so bands
are measured to where each draw lies, and not at equal t."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
import torch
import xarray as xr
from torch import Tensor

from torchroth.analysis.bands import OUTLINE_POINTS, interval, mean_outline, normal_offsets, trace
from torchroth.analysis.measures import MEASURES, measure
from torchroth.analysis.shape_table import shape_table
from torchroth.analysis.summary import EACH, shape_posterior
from torchroth.data.batch import NO_GROUP, Cloud, PointBatch
from torchroth.geometry.probes import PROBES
from torchroth.inference.diagnostics import diagnose
from torchroth.inference.init.standardise import Standard
from torchroth.inference.setup.planning import ONE_GROUP
from torchroth.legacy.checkpoint import Stored
from torchroth.legacy.posterior import boundary_variances, migrated
from torchroth.legacy.relabelling import relabel
from torchroth.settings import Model

BAND_DRAWS = 600
STRIDE = OUTLINE_POINTS // PROBES


def summarise(
    stored: Stored, batch: PointBatch, model: Model
) -> tuple[xr.Dataset, pd.DataFrame, pd.DataFrame]:
    draws, sizes = stored.draws, np.array([standard.size for standard in stored.standards])
    curves = draws["shape.curve"].flatten(0, 1).unbind(1)
    each, outlines = zip(*map(_shape, curves, stored.clouds, stored.standards))
    size = draws["shape.noise"].shape[:2]
    values = {
        k: torch.stack([own[k] for own in each], 1).unflatten(0, size).numpy() for k in each[0]
    }
    values |= {name: draws[f"shape.{name}"].numpy() for name in ("outlier_share", "observed_share")}
    values |= {
        "curve": torch.view_as_real(draws["shape.curve"]).numpy(),
        "noise": draws["shape.noise"].numpy() * sizes,
    }
    if any(standard.normals.any() for standard in stored.standards):
        values["angle_concentration"] = draws["shape.concentration"].numpy()
    centres = np.array([standard.centre for standard in stored.standards])
    sizes = np.array([standard.size for standard in stored.standards])
    posterior = shape_posterior(values, stored.clouds, centres, sizes)
    if "central" in draws:
        posterior = _with_population(posterior, stored, model)
    table = pd.DataFrame(np.concatenate(outlines), columns=["x", "y", "lo", "hi"])
    table.insert(0, "shape", np.repeat(posterior["shape"].values, OUTLINE_POINTS))
    simple = shapely.is_simple(shapely.linearrings(np.nan_to_num(outlines)[..., :2]))
    statuses = {c.name: "ok" if s else "self-intersecting" for c, s in zip(stored.clouds, simple)}
    watched = np.stack([values["area"], values["perimeter"]], -1), values["offset"]
    rhat, ess = diagnose(np.concatenate(watched, -1))
    extra = {"rhat": rhat.max(-1), "ess": ess.min(-1), "points": stored.counts}
    posterior = migrated(posterior)
    return (
        posterior,
        shape_table(posterior, statuses | stored.refused, extra, batch, False, model.mirror),
        table,
    )


def _shape(
    curves: Tensor, cloud: Cloud, standard: Standard
) -> tuple[dict[str, Tensor], np.ndarray]:
    (width, height), size, centre = cloud.pixel_size, standard.size, standard.centre
    found = {name: v.double() * size ** MEASURES[name] for name, v in measure(curves).items()}
    found["centroid_x"] += centre.real
    found["centroid_y"] += centre.imag
    polygons = trace(curves, max(96, 6 * curves.shape[-1]))
    polygons.imag *= width / height
    outline, start = mean_outline(polygons)
    band = interval(normal_offsets(polygons[:: -(-len(polygons) // BAND_DRAWS)], outline, start))
    table = torch.stack([outline.real, outline.imag, *band], -1).double().numpy() * size / width
    table[:, :2] += centre.real / width, centre.imag / height
    return found | {"offset": normal_offsets(polygons, outline, start, STRIDE)}, table


def _with_population(posterior: xr.Dataset, stored: Stored, model: Model) -> xr.Dataset:
    labels = [cloud.group or NO_GROUP for cloud in stored.clouds]
    names, log_sizes = list(dict.fromkeys(labels)), torch.tensor(posterior["size"].values).log()
    groups = torch.tensor([names.index(label) for label in labels])
    fixed = relabel(stored.draws, groups, log_sizes - log_sizes.mean(), model.scale != "keep")
    log_scale, rotation, phase = fixed["shape.pose"].unbind(-1)

    def curve(name: str, *dims: str) -> tuple[Any, np.ndarray]:
        return (*EACH[:2], *dims, "harmonic", "xy"), torch.view_as_real(fixed[name]).numpy()

    posterior = posterior.assign_coords(
        group=np.array([ONE_GROUP] if names == [NO_GROUP] else names, object),
        degree=list(stored.degrees),
        group_index=("shape", groups.numpy()),
    ).assign(
        scale=(EACH, log_scale.exp().numpy()),
        rotation=(EACH, _unwrapped_degrees(rotation)),
        phase=(EACH, _unwrapped_degrees(phase)),
        mirrored=(EACH, fixed["shape.mirrored"].to(torch.int8).numpy()),
        central=curve("overall"),
        parent=curve("central"),
        group_offset=curve("offsets", "group"),
        group_central=curve("group_central", "group"),
        loadings=curve("loadings", "factor"),
        variation=((*EACH[:2], "term"), fixed["variation"].numpy()),
        group_scale=(EACH[:2], fixed["log_group_scale"].exp().numpy()),
        noise_rate=(EACH[:2], fixed["log_noise_rate"].exp().numpy()),
    )
    unit, polygons = float(log_sizes.mean().exp()), trace(fixed["overall"].flatten(0, 1))
    posterior.attrs |= {"unit": unit, "keep_scale": int(model.scale == "keep")}
    probes = {
        "central_offset": unit * normal_offsets(polygons, *mean_outline(polygons), STRIDE),
        "boundary_variance": torch.stack(list(boundary_variances(posterior).values())).sum(0)[
            :, ::STRIDE
        ],
    }
    size = log_scale.shape[:2]
    return posterior.assign(
        {k: ((*EACH[:2], "probe"), v.unflatten(0, size).numpy()) for k, v in probes.items()}
    )


def _unwrapped_degrees(angle: Tensor) -> np.ndarray:
    """Within half a turn of each shape's circular mean, so that means and intervals make sense."""
    unit = np.exp(1j * angle.numpy())
    mean = unit.mean((0, 1))
    return np.degrees(np.angle(mean) + np.angle(unit * mean.conj()))
