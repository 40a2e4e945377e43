"""Earlier checkpoints: whose they are and, in format 1, which shape each curve belongs to."""

import hashlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial import cKDTree

from torchroth._util.linalg import turn
from torchroth.data.batch import Cloud, PointBatch
from torchroth.data.digest import LATER_MODEL_KEYS, input_digest
from torchroth.geometry import harmonic_orders
from torchroth.inference.draws import Draws
from torchroth.inference.init.standardise import Standard, evenly
from torchroth.inference.runtime.checkpoint_files import Part
from torchroth.inference.setup.planning import usable_clouds
from torchroth.model.levels import resized
from torchroth.readers.polygons import has_lost_its_start
from torchroth.settings import Sampler

DEFAULTS = {"warmup": 150, "draws": 400, "steps": 4}
POPULATION = (
    *("central", "central_log_scales", "variation", "offsets", "log_group_scale"),
    *("loadings", "loading_precision", "log_noise_rate"),
)


class Stored(NamedTuple):
    """Shapes are in the input's order. `curves` are one chain's last, in `standards`' frames."""

    clouds: list[Cloud]
    standards: list[Standard]
    refused: dict[str, str]
    curves: list[np.ndarray]
    counts: np.ndarray
    degrees: tuple[int, ...]
    draws: Draws


def as_read(batch: PointBatch, digest: str) -> PointBatch | None:
    """The input as it was when it had this digest, or None if it is another."""
    resampled = replace(batch, clouds=tuple(map(_resampled, batch.clouds)))
    return next((each for each in (batch, resampled) if _digest(each) == digest), None)


def as_read_for_format_2(batch: PointBatch, digest: str) -> PointBatch | None:
    """Likewise. Rows that are plainly a polygon were then left for the fit to judge."""
    clouds = (
        cloud
        if cloud.pixel_centred or has_lost_its_start(cloud)
        else replace(cloud, complete=False)
        for cloud in batch.clouds
    )
    readings = batch, replace(batch, clouds=tuple(clouds))
    return next((each for each in readings if input_digest(each) == digest), None)


def upgraded(
    version: int, saved: dict[str, Any], now: dict[str, Any], batch: PointBatch
) -> dict[str, Any]:
    """The fingerprint that the call which wrote `saved` would have today."""
    saved = {f"model.{key}": value for key, value in LATER_MODEL_KEYS.items()} | saved
    if version > 1:
        is_same = as_read_for_format_2(batch, saved["input"]) is not None
        return saved | ({"input": now["input"]} if is_same else {})
    found = now | saved
    for key, old in DEFAULTS.items():
        if saved[f"sampler.{key}"] == old and now[f"sampler.{key}"] == getattr(Sampler(), key):
            found[f"sampler.{key}"] = now[f"sampler.{key}"]
    return found | ({} if as_read(batch, saved["input"]) is None else {"input": now["input"]})


def stored_run(parts: list[Part], batch: PointBatch) -> Stored:
    # Frames were set as for a cloud, whatever the shape.
    loose = tuple(replace(cloud, complete=False) for cloud in batch.clouds)
    clouds, standards, refused = usable_clouds(PointBatch(loose))
    curves: list[np.ndarray] = []
    marks: list[float] = []
    degrees: tuple[int, ...] = ()
    probes, counts = [], []
    for part in parts:
        landmarks = part.arrays["landmarks"]
        for prefix in _blocks(part):
            curve, node = (part.arrays[prefix + name][0] for name in ("curve", "node"))
            levels = part.arrays[prefix + "log_scales"].shape[-1]
            head, own, landmarks = np.split(landmarks, [levels + 4, levels + 4 + len(curve)])
            degrees, orders = tuple(map(int, head[2:-2])), harmonic_orders(curve.shape[-1] // 2)
            for z, nodes in zip(curve, node):
                t = torch.tensor(
                    np.resize(nodes[nodes >= 0][evenly(max((nodes >= 0).sum(), 1), 24)], 24)
                )
                probes.append(turn(2 * np.pi / head[0] * t.double()[:, None] * orders).numpy() @ z)
                counts.append(np.flatnonzero(nodes >= 0).max() + 1)
            curves, marks = curves + list(curve), marks + list(own)
    order = _matching(standards, np.array(probes), np.array(marks))
    width = max(map(len, curves)) // 2
    draws = _merged([_draws(part, width) for part in parts])
    draws = {k: v[:, :, order] if k.startswith("shape.") else v for k, v in draws.items()}
    return Stored(
        clouds,
        standards,
        refused,
        [curves[i] for i in order],
        np.array(counts)[order],
        degrees,
        draws,
    )


def _blocks(part: Part) -> list[str]:
    count = sum(name.startswith("0.blocks.") and name.endswith(".curve") for name in part.arrays)
    return [f"0.blocks.{index}." for index in range(count)]


def _matching(standards: list[Standard], probes: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Pilot fits ordered the shapes. A checksum tells those that were not thinned, and the places
    at which each curve had its points tell the rest."""
    costs, xy = [], np.stack([probes.real, probes.imag], -1)
    for standard in standards:
        z = standard.points
        away = cKDTree(np.column_stack([z.real, z.imag])).query(xy)[0].mean(-1)
        costs.append(away - (np.abs(marks - z.real @ np.cos(np.arange(len(z)))) < 1e-4))
    return linear_sum_assignment(np.array(costs))[1]


def _draws(part: Part, harmonics: int) -> Draws:
    """Each row of the log holds one draw of all these, in turn."""
    state = {
        k: torch.from_numpy(v) for k, v in part.arrays.items() if k[:2] == "0." and ":" not in k
    }
    curve = torch.cat([resized(state[prefix + "curve"], harmonics) for prefix in _blocks(part)], 1)
    scalar = torch.zeros(curve.shape[:2])
    blank = {"shape.curve": curve.to(torch.complex64)}
    blank |= {
        f"shape.{k}": scalar for k in ("noise", "outlier_share", "observed_share", "concentration")
    }
    if "0.population.central" in state:
        blank |= {"shape.pose": scalar[..., None].repeat(1, 1, 3), "shape.mirrored": scalar.bool()}
        blank |= {name: state[f"0.population.{name}"] for name in POPULATION}
    draws, rows = {}, part.draws
    for name, like in blank.items() if len(rows) else ():
        raw, rows = np.split(rows, [like.numel() * like.element_size()], axis=1)
        draws[name] = (
            torch.tensor(raw.copy()).view(like.dtype).view(-1, *like.shape).transpose(0, 1)
        )
    return draws


def _resampled(cloud: Cloud) -> Cloud:
    """Readers gave a polygon as evenly spaced points, where they now give its vertices."""
    if not cloud.complete or len(cloud.points) < 3:
        return cloud
    closed = np.vstack([cloud.points, cloud.points[:1]])
    # The digest is of the bytes, so this keeps to that arithmetic.
    way = np.append(0, np.cumsum(np.hypot(*np.diff(closed, axis=0).T)))
    count = (
        np.clip(way[-1].round(), 16, 400)
        if cloud.pixel_centred
        else np.clip(len(way) - 1, 200, 400)
    )
    stops = np.linspace(0, way[-1], int(count), endpoint=False)
    return replace(cloud, points=np.stack([np.interp(stops, way, x) for x in closed.T], axis=1))


def _digest(batch: PointBatch) -> str:
    digest = hashlib.sha256()
    for cloud in batch.clouds:
        arrays = [np.ascontiguousarray(a, float) for a in (cloud.points, cloud.angles)]
        facts = (cloud.name, cloud.group, cloud.complete, bool(cloud.problem), len(cloud.points))
        digest.update(ascii((*facts, *map(float, cloud.pixel_size))).encode())
        digest.update(b"".join(array.tobytes() for array in arrays))
    return digest.hexdigest()


def _merged(shares: list[Draws]) -> Draws:
    """Each process has its own shapes, and the same population."""
    return {
        name: torch.cat([share[name] for share in shares], 2)
        if name.startswith("shape.")
        else value
        for name, value in shares[0].items()
    }
