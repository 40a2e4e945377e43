"""What was seen of each shape, as a few evenly spaced points by which it is classified."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import arc_shares
from torchroth.inference.init.members import Member
from torchroth.model.levels import resized
from torchroth.registration.stretches import arc_sides, normalised, stretch_places

SAMPLES = 32
PATH_NODES = 512
SHIFTS = 96
HARMONICS = 24
NOISE_FLOOR = 0.01  # in radii
COVERS = torch.linspace(0.37, 1, 10)  # the shares of a boundary that an open arc may span


class Arcs(NamedTuple):
    """Attributes:
    samples: `(shapes, SAMPLES)` complex, centred and of radius one.
    closed: Whether each goes all the way round.
    log_size: Of its physical radius.
    noise: The standard error of a sample, in radii.
    outlines: `(shapes, 2 HARMONICS)` see `pilot_outlines`.
    """

    samples: Tensor
    closed: Tensor
    log_size: Tensor
    noise: Tensor
    outlines: Tensor

    def subset(self, kept: Tensor) -> "Arcs":
        return Arcs(*(part[kept] for part in self))

    def sides(self, mirror: bool) -> Tensor:
        """`(1 or 2, shapes, SAMPLES)`: as seen, and then the mirror image, run backwards."""
        return arc_sides(self.samples, mirror).transpose(0, 1)


class Path(NamedTuple):
    """The seen part of a rough fit: nodes, and their share of the way along it."""

    points: np.ndarray
    way: np.ndarray
    closed: bool


def seen_path(member: Member) -> Path:
    """All but the widest missing arc. Narrower ones stay bridged by the fit."""
    start, width = member.gaps[0] if member.gaps else (0.0, 0.0)
    t = start + np.linspace(width, 2 * math.pi, PATH_NODES)
    spectrum = np.zeros(PATH_NODES, complex)
    spectrum[harmonic_orders(len(member.pilot.curve) // 2).numpy()] = member.pilot.curve
    nodes = np.arange(PATH_NODES) * 2 * math.pi / PATH_NODES
    points = np.interp(t, nodes, np.fft.ifft(spectrum, norm="forward"), period=2 * math.pi)
    return Path(points, arc_shares(points), not member.gaps)


def seen_arcs(members: list[Member], cuts: np.ndarray | None = None) -> Arcs:
    """`cuts` gives each a start and a share of its boundary, to which a closed one is cut."""
    along, rows, closed, noise = (np.arange(SAMPLES) + 0.5) / SAMPLES, [], [], []
    for index, member in enumerate(members):
        path = seen_path(member)
        start, share = cuts[index] if path.closed and cuts is not None else (0, 1)
        rows.append(np.interp((start + share * along) % 1, path.way, path.points))
        closed.append(path.closed and cuts is None)
        noise.append(member.pilot.noise * math.sqrt(SAMPLES / (share * len(member.cloud.points))))
    samples, size = normalised(torch.tensor(np.array(rows), dtype=torch.complex64))
    log_size = size.log() + torch.tensor([math.log(member.cloud.size) for member in members])
    errors = torch.tensor(noise).float() / size
    return Arcs(samples, torch.tensor(closed), log_size, errors, pilot_outlines(members))


def pilot_outlines(members: list[Member], harmonics: int = HARMONICS) -> Tensor:
    """`(shapes, 2 harmonics)` the coefficients of the rough fits, in physical units."""
    curves = (torch.from_numpy(member.pilot.curve * member.cloud.size) for member in members)
    return torch.stack([resized(curve, harmonics)[1:] for curve in curves])


def arc_places(closed: bool) -> Tensor:
    """`(stretches, SAMPLES)` the places on a boundary that an arc may be, in turns."""
    return stretch_places(torch.ones(1) if closed else COVERS, SHIFTS, SAMPLES)
