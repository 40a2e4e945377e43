"""posterior.nc of format 1, where a population was isotropic deformations plus a few factors."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchroth._util.linalg import as_real, turn
from torchroth.analysis.bands import NODES, OUTLINE_POINTS, trace
from torchroth.analysis.measures import solidity
from torchroth.analysis.members import thinned, thinned_curves
from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import even_places, interpolate, outward, pose_motions
from torchroth.inference.draws import NEW_MEMBERS
from torchroth.legacy.relabelling import PROFILE_HARMONICS, procrustes
from torchroth.model.levels import gains, highest_harmonic, with_centre

HULL_DRAWS = 8
FEWEST_NEW_MEMBERS = 4000


def migrated(posterior: xr.Dataset) -> xr.Dataset:
    """With what later formats store, worked out from its own model. Its variables all stay."""
    polygons = trace(thinned_curves(posterior, "curve", HULL_DRAWS).nan_to_num(), 128)
    hulls = np.array([solidity(draw).numpy() for draw in polygons])
    posterior = posterior.assign(solidity=(("hull_draw", "shape"), hulls))
    if "central" not in posterior:
        return posterior
    size = posterior.sizes["chain"], posterior.sizes["draw"]
    count, generator = math.prod(size), torch.Generator().manual_seed(0)
    central, loadings = (thinned_curves(posterior, name, count) for name in ("central", "loadings"))
    reach, sds = _deformations(posterior)
    rows = max(NEW_MEMBERS, FEWEST_NEW_MEMBERS // count)
    moves = torch.randn(count, rows, len(reach), dtype=torch.complex128, generator=generator)
    scores = torch.randn(count, rows, loadings.shape[1], generator=generator).to(loadings.dtype)
    curves = (
        central[:, None] + with_centre((2**0.5 * moves * sds[:, None]) @ reach) + scores @ loadings
    )
    rescale = not posterior.attrs["keep_scale"]
    laid = procrustes(curves, central[:, None], rescale, search=False)(curves) - central[:, None]
    parts = {k: v.mean(0).sqrt() for k, v in boundary_variances(posterior).items()}
    local = with_centre(reach * (sds**2).mean(0).sqrt()[:, None])
    spread = as_real(torch.cat([local, 1j * local, loadings.flatten(0, 1) / count**0.5]))
    new = torch.view_as_real(laid.to(torch.complex64)).unflatten(0, size).numpy()
    return (
        posterior.assign_coords(source=np.array(list(parts), object))
        .assign(
            new_member=(("chain", "draw", "member", "harmonic", "xy"), new),
            member_covariance=(("row", "column"), (spread.T @ spread).numpy()),
            boundary_sd=(("source", "place"), torch.stack(list(parts.values())).numpy()),
        )
        .assign_attrs(uneven_speed=1)
    )


def boundary_variances(posterior: xr.Dataset) -> dict[str, Tensor]:
    """`(draws, places)` along the normals, by source, less what a change of pose could mimic."""
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    central, loadings = (thinned_curves(posterior, name, count) for name in ("central", "loadings"))
    polygon, (reach, sds) = trace(central.mean(0)), _deformations(posterior)
    place = even_places(polygon, OUTLINE_POINTS)
    outline = interpolate(polygon, place)
    inverse = outward(outline).conj()[:, None]
    poses = (pose_motions(outline, not posterior.attrs["keep_scale"]).T * inverse).real
    gram = poses.T @ poses + 1e-3 * OUTLINE_POINTS * torch.eye(poses.shape[1])
    orders = harmonic_orders(central.shape[-1] // 2)[1:]
    rows = inverse * turn((place * 2 * math.pi / NODES)[:, None] * orders)
    rows = (rows - (poses @ torch.linalg.solve(gram, poses.T) + 0j) @ rows) * posterior.attrs[
        "unit"
    ]
    degrees = posterior["degree"].values.tolist()
    counts = [2 * degree + 1 for degree in degrees]
    each = zip(degrees, (sds**2).split(counts, -1), ((reach @ rows.T).abs() ** 2).split(counts))
    parts = {f"degree {degree}": variances @ effects for degree, variances, effects in each}
    return parts | {"low rank": ((loadings[..., 1:] @ rows.T).real ** 2).sum(1)}


def _deformations(posterior: xr.Dataset) -> tuple[Tensor, Tensor]:
    """`(control points, 2K)` how each moves the outline, and `(draws, control points)` its sd."""
    reach, features = _control_points(posterior["degree"].values.tolist())
    weights = thinned(posterior, "variation", posterior.sizes["chain"] * posterior.sizes["draw"])
    return reach, (weights @ features.T).exp()


def _control_points(degrees: Sequence[int]) -> tuple[Tensor, Tensor]:
    harmonics, counts = highest_harmonic(degrees[-1]), torch.tensor(degrees) * 2 + 1
    squares = torch.stack([gains(degree, harmonics)[1:] for degree in degrees]) ** 2
    squares[0, 0] *= len(degrees) == 1  # the first level neither turned nor scaled a member
    level = torch.arange(len(degrees)).repeat_interleave(counts)
    t = torch.cat([-2 * math.pi * torch.arange(n).double() / n for n in counts])[:, None]
    amplitudes = (squares / squares.sum(-1, keepdim=True) / counts[:, None]).sqrt()[level]
    terms = torch.arange(1, PROFILE_HARMONICS + 1)
    profile = as_real(turn(t * terms) * (2 * terms <= torch.tensor(degrees)[level, None]))
    features = torch.cat([torch.eye(len(degrees)).double()[level], profile], -1)
    return amplitudes * turn(-t * harmonic_orders(harmonics)[1:]), features
