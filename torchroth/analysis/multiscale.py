"""Each shape as the paper describes it: control points and deformations, level by level."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchroth._util.linalg import as_real, turn
from torchroth.analysis.members import is_mirrored
from torchroth.analysis.record import FitRecord
from torchroth.errors import TorchrothError
from torchroth.geometry import harmonic_orders
from torchroth.limits import MAX_PROCESS_DEGREE
from torchroth.model.cascade import Cascade
from torchroth.model.levels import resized
from torchroth.model.pose import align, pose_factors, reflect
from torchroth.process.shape_process import ShapeProcess, comfortable_harmonics
from torchroth.settings import checked_degrees

DEGREES = (1, 4, 16, 64)
MOST_DEGREE = 8 * MAX_PROCESS_DEGREE


def level_table(
    result: FitRecord, shapes: str | Sequence[str] | None, degrees: Sequence[int] | None
) -> pd.DataFrame:
    posterior, known = result.posterior, result.posterior.indexes["shape"]
    names = list(known if shapes is None else [shapes] if isinstance(shapes, str) else shapes)
    if unknown := [name for name in names if name not in known]:
        raise TorchrothError(f"There is no fitted shape {unknown[0]!r}.")
    wanted = [
        name
        for name in (
            "curve",
            "rotation",
            "phase",
            "mirrored",
            "deformation",
            "aligned_pose",
            "matched_t",
        )
        if name in posterior
    ]
    own = posterior[wanted].isel(shape=known.get_indexer(names))
    own = own.assign_coords(
        {k: posterior[k].sel(shape=names) for k in ["level_pose"] if k in posterior}
    )
    mirrored = _mean(own, "mirrored") > 0.5
    if "matched_t" in own:
        mirrored = is_mirrored(own)
    origin = torch.tensor(own["origin_x"].values + 1j * own["origin_y"].values)[:, None]
    if "deformation" in own and degrees is None:
        degrees = np.unique(posterior["site_degree"]).tolist()
        moves, rotation = (
            torch.tensor(own["deformation"].values).flatten(1),
            own["level_pose"].values[:, 0],
        )
    else:
        degrees = checked_degrees(degrees or DEGREES)
        if degrees[-1] > MOST_DEGREE:
            raise TorchrothError(f"degrees go up to {MOST_DEGREE}, not {degrees[-1]}.")
        curves = (
            torch.view_as_complex(_mean(own, "curve")) * torch.tensor(own["size"].values)[:, None]
        )
        angles = [_mean(own, name).deg2rad() for name in ("rotation", "phase")]
        if "aligned_pose" in own:
            angles = list(torch.tensor(own["aligned_pose"].values).deg2rad().T)
        pose, origin = torch.stack([0 * mirrored, *angles], -1), origin + curves[:, :1]
        curves = align(curves, pose_factors(pose, harmonic_orders(curves.shape[-1] // 2)), mirrored)
        curves = torch.view_as_real(resized(curves, comfortable_harmonics(degrees[-1])))
        means = ShapeProcess.around(curves, degrees, [0.0] * len(degrees)).means
        moves, rotation = (
            torch.cat([mean.flatten(1) for mean in means if mean is not None], 1),
            pose[:, 1].numpy(),
        )
    cascade, sizes = Cascade(degrees), 2 * np.array(degrees) + 1
    control = torch.cat([level.control for level in cascade.grow(cascade.split(moves))], 1)
    control = reflect(control, mirrored) * turn(torch.tensor(rotation))[:, None] + origin
    pixels = {cloud.name: cloud.pixel_size for cloud in result.batch.clouds}
    xy = (
        as_real(control).unflatten(-1, (-1, 2)).numpy()
        / np.array([pixels[n] for n in names])[:, None]
    )
    table = pd.DataFrame(
        np.hstack([xy.reshape(-1, 2), moves.reshape(-1, 2)]),
        columns=["x", "y", "tangential", "normal"],
    )
    table.insert(
        0, "point", np.tile(np.concatenate([np.arange(size) for size in sizes]), len(names))
    )
    table.insert(0, "degree", np.tile(np.repeat(degrees, sizes), len(names)))
    table.insert(0, "shape", np.repeat(np.array(names, object), sizes.sum()))
    return table


def _mean(posterior: xr.Dataset, name: str) -> Tensor:
    """Zero for a lone shape's pose. As poses may jump, theirs is the median."""
    if name not in posterior:
        return torch.zeros(posterior.sizes["shape"]).double()
    average = np.mean if name == "curve" else np.median
    return torch.tensor(average(posterior[name].values, axis=(0, 1)), dtype=torch.float64)
