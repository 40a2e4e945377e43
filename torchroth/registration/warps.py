"""Warps: smooth, rising changes of t that bring an outline's features to a template's.

Outlines are compared by their square-root velocities (Srivastava et al. 2011). A deeper sinus only
lengthens those, where it would drag the points themselves off the lobe beside it. They are held as
the outline whose velocity they are, so that a template of them is itself an outline.

A warp's log speed is a Fourier series with a normal prior. It is fitted by Levenberg-Marquardt
steps (Marquardt 1963) to the template's harmonics, each weighted by how little it varies.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import as_real, cholesky, colour, turn, whiten
from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import interpolate
from torchroth.registration.density import squared
from torchroth.registration.placements import NODES, Placements, Template, wrapped
from torchroth.registration.starts import best_rotation, outline_orders, sides_of, start_grid

WARP_HARMONICS = 16
WARP_SD = 0.3  # of the log speed's first harmonic; that of harmonic k is smaller by root k
PARAMETERS = 1 + 2 * WARP_HARMONICS  # the start, then standard normals
LANDMARK_SD = 0.004  # in t: how closely a given landmark is matched
TABLE = 1024
FIRST_DAMPING = 0.03


class Warped(NamedTuple):
    """Each tensor starts `(shapes, candidates)`.

    Attributes:
        t: The outline's own t at each of the template's `NODES`.
        outlines: As `root_velocity_outlines` gives them, and turned.
        misses: In t, from where each of the template's landmarks falls to the given one.
        log_prior: See `Placements`.
    """

    parameters: Tensor
    speed: Tensor
    t: Tensor
    rotation: Tensor
    norm: Tensor
    outlines: Tensor
    misses: Tensor
    log_prior: Tensor


class WarpFitter:
    """Of `(shapes, 2K)` outlines and their `(shapes, landmarks)` t."""

    def __init__(self, outlines: Tensor, landmarks: Tensor, keep_rotation: bool) -> None:
        orders = outline_orders(outlines)
        spectrum = outlines.new_zeros(2, len(outlines), TABLE)
        spectrum[..., orders] = torch.stack([1j * orders * outlines, -(orders**2) * outlines])
        self._velocities, self._accelerations = torch.fft.ifft(spectrum, norm="forward")
        self._landmarks = landmarks[:, None]
        self._keep_rotation = keep_rotation
        self._nodes = start_grid(NODES, outlines)
        harmonics = torch.arange(1, WARP_HARMONICS + 1, device=outlines.device)[:, None]
        angles = harmonics * self._nodes
        sds = WARP_SD / harmonics.sqrt()
        self._basis = torch.cat([sds * angles.cos(), sds * angles.sin()])

    def fit(self, parameters: Tensor, template: Template, blurs: Sequence[float]) -> Warped:
        """From `(shapes, candidates, PARAMETERS)`, a step for each of `blurs`. Those add to every
        harmonic's sd, so that early steps see only the large features."""
        current = self.at(parameters, template)
        damping = torch.full_like(current.norm, FIRST_DAMPING)
        for blur in blurs:
            precision = 1 / (1 / template.weights + blur**2)
            step = self._step(current, template, precision, damping)
            proposed = self.at(current.parameters + step, template)
            better = cost(proposed, template.mean, precision) < cost(
                current, template.mean, precision
            )
            current = Warped(*(_where(better, *pair) for pair in zip(proposed, current)))
            damping = (damping / 4).where(better, damping * 8)
        return current

    def at(self, parameters: Tensor, template: Template) -> Warped:
        speed = 2 * math.pi * (parameters[..., 1:] @ self._basis).softmax(-1)
        t = parameters[..., :1] + _centred_sums(speed) + self._nodes.mean()
        outlines = _integrated(
            self._read(self._velocities, t) * speed.sqrt(), outline_orders(template.mean)
        )
        norm = squared(outlines).sum(-1).sqrt()
        rotation = best_rotation(outlines, template.mean, self._keep_rotation)
        outlines = outlines * (rotation / norm)[..., None]
        falls = template.landmarks + self._at_landmarks(t - self._nodes, template)
        misses = wrapped(self._landmarks - falls)
        squares = (parameters[..., 1:] ** 2).sum(-1) + (misses**2).nansum(-1) / LANDMARK_SD**2
        return Warped(parameters, speed, t, rotation, norm, outlines, misses, -squares / 2)

    def _step(self, now: Warped, template: Template, precision: Tensor, damping: Tensor) -> Tensor:
        speed = now.speed[..., None, :]
        average = (now.speed @ self._basis.T)[..., None] / (2 * math.pi)
        # How each parameter changes the log speed, and with it t. The first is the start.
        stretches = pad(self._basis - average, (0, 0, 1, 0))
        slides = _centred_sums(speed * stretches)
        slides[..., 0, :] = 1
        change = self._outline_change(now, template, slides, stretches)

        root = (2 * precision).sqrt().repeat_interleave(2)
        given = ~now.misses.isnan()[..., None, :]
        by_landmarks = self._at_landmarks(slides, template) * given / LANDMARK_SD
        jacobian = torch.cat([change * root, by_landmarks], -1)
        residuals = as_real(template.mean - now.outlines) * root
        residuals = torch.cat([residuals, now.misses.nan_to_num() / LANDMARK_SD], -1)
        is_warp = torch.arange(PARAMETERS, device=root.device) > 0
        gradient = (jacobian * residuals[..., None, :]).sum(-1) - now.parameters * is_warp
        curvature = jacobian @ jacobian.mT
        added = damping[..., None] * (jacobian[..., : len(root)] ** 2).sum(-1) + 1
        curvature.diagonal(dim1=-2, dim2=-1).add_(added)
        factor = cholesky(curvature, overwrite=True)
        return colour(factor, whiten(factor, gradient)).nan_to_num()

    def _outline_change(
        self, now: Warped, template: Template, slides: Tensor, stretches: Tensor
    ) -> Tensor:
        """`(shapes, candidates, PARAMETERS, 4K)`, in real numbers, which are much quicker."""
        factor = now.speed.sqrt() * (now.rotation / now.norm)[..., None]
        velocity = _planar(self._read(self._velocities, now.t) * factor / 2)
        acceleration = _planar(self._read(self._accelerations, now.t) * factor)
        change = (slides[..., None, :] * acceleration).addcmul_(stretches[..., None, :], velocity)
        change = change.flatten(-2) @ _integration_matrix(len(template.mean), change.device)
        # The outline is then brought back to norm one, and turned afresh.
        outlines = as_real(now.outlines)
        change = change - (change @ outlines[..., None]) * outlines[..., None, :]
        if self._keep_rotation:
            return change
        overlap = outlines @ as_real(template.mean)
        turning = change @ as_real(1j * template.mean) / overlap[..., None]
        return change - turning[..., None] * as_real(1j * now.outlines)[..., None, :]

    @staticmethod
    def _read(table: Tensor, t: Tensor) -> Tensor:
        return interpolate(table, t.flatten(1) * (TABLE / (2 * math.pi))).view(t.shape)

    @staticmethod
    def _at_landmarks(values: Tensor, template: Template) -> Tensor:
        places = template.landmarks.nan_to_num() * (NODES / (2 * math.pi))
        return interpolate(values, places.expand(*values.shape[:-1], -1))


def cost(warped: Warped, mean: Tensor, precision: Tensor) -> Tensor:
    """`(shapes, candidates)` what the fit minimises."""
    return squared(warped.outlines - mean) @ precision - warped.log_prior


def root_velocity_outlines(outlines: Tensor) -> Tensor:
    """What warps are fitted to, from `(..., 2K)` outlines at any speed. They have norm one."""
    orders = outline_orders(outlines)
    velocity = (1j * orders * outlines) @ turn(orders[:, None] * start_grid(NODES, outlines))
    found = _integrated(velocity.sgn() * velocity.abs().sqrt(), orders)
    return found / found.norm(dim=-1, keepdim=True)


def placed_outlines(outlines: Tensor, placements: Placements, harmonics: int) -> Tensor:
    """`(shapes, candidates, 2 harmonics)` from `(shapes, 2K)`, at their own sizes."""
    spectrum = outlines.new_zeros(len(outlines), 2, TABLE)
    spectrum[..., outline_orders(outlines)] = sides_of(outlines, mirror=True)
    tables = torch.fft.ifft(spectrum, norm="forward")
    tables = tables.take_along_dim(placements.side[..., None], 1)
    t = placements.own_t(start_grid(2 * NODES, outlines))
    points = interpolate(tables, t * (TABLE / (2 * math.pi))) * placements.rotation[..., None]
    return torch.fft.fft(points, norm="forward")[..., harmonic_orders(harmonics, t.device)[1:]]


def template_places(t: Tensor, places: Tensor) -> Tensor:
    """The inverse of a warp: the template's t at `(..., n)` of the outline's own, where `t` is the
    outline's at evenly spaced nodes."""
    edges = torch.cat([t, t[..., :1] + 2 * math.pi], -1)
    places = t[..., :1] + (places - t[..., :1]) % (2 * math.pi)
    index = torch.searchsorted(edges, places.nan_to_num().contiguous(), right=True) - 1
    index = index.clamp(0, t.shape[-1] - 1)
    below = edges.gather(-1, index)
    share = (places - below) / (edges.gather(-1, index + 1) - below)
    return (index + share) * (2 * math.pi / t.shape[-1])


def _integrated(velocity: Tensor, orders: Tensor) -> Tensor:
    """These harmonics of the outline that has `(..., NODES)` velocities."""
    return torch.fft.fft(velocity, norm="forward").index_select(-1, orders % NODES) / (1j * orders)


@cache
def _integration_matrix(size: int, device: torch.device) -> Tensor:
    """`_integrated` as a real matrix, from all real parts and then all imaginary ones."""
    units = torch.eye(NODES, dtype=torch.complex64, device=device)
    orders = harmonic_orders(size // 2, device)[1:]
    return as_real(_integrated(torch.cat([units, 1j * units]), orders))


def _planar(points: Tensor) -> Tensor:
    """`(..., NODES)` complex to `(..., 1, 2, NODES)` real."""
    return torch.stack([points.real, points.imag], -2)[..., None, :, :]


def _centred_sums(steps: Tensor) -> Tensor:
    """The integral by the midpoint rule, less its mean."""
    sums = steps.cumsum(-1) - steps / 2
    return sums - sums.mean(-1, keepdim=True)


def _where(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return new.where(chosen.view(*chosen.shape, *[1] * (new.ndim - chosen.ndim)), old)
