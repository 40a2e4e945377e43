"""A quick robust fit from a guess at t: ridge regression and projection, in turn."""

import math
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchroth._util.linalg import cholesky, colour, pad_rows, turn, whiten
from torchroth._util.threads import in_parallel
from torchroth.model.levels import Levels, levels_of, resized
from torchroth.model.priors import Priors, level_scales, member_scales
from torchroth.registration.clouds import PILOT_NODES as NODES
from torchroth.registration.clouds import seen_length

COARSE = 4  # a search of the whole curve looks at every fourth node
ROUNDS = 8
HELD_ROUNDS = 4
BATCH_GUESSES, BATCH_POINTS = 96, 30_000
PRIOR_SQUARES = 4e-4  # keep the noise of very few points from vanishing


class Guess(NamedTuple):
    """`t` is NaN for points left out. Points of a `traced` guess never change branch.
    `template` is a curve to shrink towards, in place of a point. Only a `cluttered` cloud
    has outliers."""

    points: np.ndarray
    t: np.ndarray
    degrees: tuple[int, ...]
    traced: bool
    template: np.ndarray | None = None
    cluttered: bool = True


@dataclass(frozen=True, eq=False)
class PilotFit:
    """A rough fit of one cloud.

    Attributes:
        resolved: For each harmonic of the outline, the share of it that the data decide.
        variances: The prior variance of each, as learned.
        evidence: A Laplace approximation, for choosing among guesses at one cloud.
    """

    curve: np.ndarray
    t: np.ndarray
    inlier: np.ndarray
    noise: float
    resolved: np.ndarray
    variances: np.ndarray
    evidence: float
    traced: bool
    cluttered: bool

    @property
    def speed(self) -> float:
        """The root mean square length of the hodograph."""
        return float(np.linalg.norm(self.curve * ((np.arange(len(self.curve)) + 1) // 2)))


def refine(guesses: list[Guess], priors: Priors, even: bool = False) -> list[PilotFit]:
    """With `even`, t is tied to the fitted curve's arc length."""
    batches = []
    for degrees in {guess.degrees for guess in guesses}:
        order = [i for i, guess in enumerate(guesses) if guess.degrees == degrees]
        order.sort(key=lambda i: -len(guesses[i].points))
        while order:
            size = min(BATCH_GUESSES, max(1, BATCH_POINTS // len(guesses[order[0]].points)))
            batches.append(order[:size])
            del order[:size]

    def fits(batch: list[int]) -> list[PilotFit]:
        own = [guesses[i] for i in batch]
        return _refine(own, levels_of(own[0].degrees), priors, even)

    found = dict(zip(chain(*batches), chain(*in_parallel(fits, batches))))
    return [found[i] for i in range(len(guesses))]


def _refine(guesses: list[Guess], levels: Levels, priors: Priors, even: bool) -> list[PilotFit]:
    device, orders = levels.orders.device, levels.orders.long()
    points, t = (pad_rows([guess[field] for guess in guesses]).to(device) for field in (0, 1))  # type: ignore[misc]
    present = pad_rows([np.ones(len(guess.points)) for guess in guesses]).to(device)
    traced = torch.tensor([guess.traced for guess in guesses], device=device)[:, None]
    cluttered = torch.tensor([guess.cluttered for guess in guesses], device=device)[:, None]
    nothing = np.zeros(len(orders), complex)
    template = pad_rows([nothing if g.template is None else g.template for g in guesses])
    template, spectra = resized(template, levels.harmonics), levels.each(levels.spectra)[:, 1:]
    waves = turn(
        orders[:, None] * torch.arange(NODES, device=device).double() * 2 * math.pi / NODES
    )

    chosen = ~t.isnan()
    weight, node = present * chosen, (t.nan_to_num() * NODES / (2 * math.pi)).round().long() % NODES
    clutter = 1 / (math.pi * points.abs().amax(-1, keepdim=True) ** 2)
    typical = level_scales(priors, levels.degrees).loc
    if guesses[0].template is not None:
        typical = member_scales(priors, levels.degrees).loc
    # A trace can be trusted, so it starts supple and close.
    scales, targets = (2 * typical).exp() * (1 + 24 * traced), points
    variance = torch.full_like(clutter, 0.03**2).where(~traced, 0.01**2)
    for step in range(ROUNDS):
        variances = scales @ spectra
        misses = weight * (targets - (template @ waves).gather(-1, node))
        change = _ridge(node, weight / variance, misses / variance, variances, orders)
        curve, count = template + change, weight.sum(-1, keepdim=True)
        position, velocity = curve @ waves, (1j * orders * curve) @ waves
        # A trace keeps its own t until the curve has learned to reach into its corners.
        held = chosen & traced & (step < HELD_ROUNDS)
        stay = chosen & (traced | (step < 2))
        node = node.where(held, _project(points, position, node, stay, step in (0, 2, 5)))
        foot, tangent = position.gather(-1, node), velocity.gather(-1, node).sgn()
        across = ((points - foot) * tangent.conj()).imag
        targets = points.where(held, foot + 1j * across * tangent)

        resolved = 1 - 1 / (1 + variances * count / variance)
        shares = scales[..., None] * spectra / variances[:, None]
        surprise = change[:, 1:].abs() ** 2 / variances
        claimed = (shares * surprise[:, None]).sum(-1) + (2 * typical).exp() / scales / 2
        scales = scales * claimed / ((2 - even) * (shares * resolved[:, None]).sum(-1) + 0.5)
        freedom = torch.maximum(count - resolved.sum(-1, keepdim=True), count / 3)
        squares = (weight * across**2).sum(-1, keepdim=True) + PRIOR_SQUARES
        variance = squares / freedom.clamp_min(1) + 2 * priors.noise_floor**2
        length = seen_length(velocity.abs(), node, weight, count)
        stray = (1 - count / present.sum(-1, keepdim=True)).clamp(0.01, 0.6)
        distance = ((points - foot).abs() - 2 * math.pi / NODES).clamp_min(0).maximum(across.abs())
        near = (-(distance**2) / (2 * variance)).exp() / (length * (2 * math.pi * variance).sqrt())
        density = (1 - stray) * near + stray * clutter
        weight = present * ((1 - stray) * near / density).where(cluttered & ~held, 1.0)

        if even and step < ROUNDS - 1:
            arc = velocity.abs().cumsum(-1) - velocity.abs() / 2
            arc = (arc - arc[:, :1]) * NODES / velocity.abs().sum(-1, keepdim=True)
            # The start is left where the points' mean t was, as a template expects.
            ahead = arc.gather(-1, node) - node
            ahead = ahead - (weight * ahead).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)
            node = (node + ahead.round().long()) % NODES
    occam = (surprise / 2 - (1 - resolved).log()).sum(-1) / 2
    evidence = (present * density.log()).sum(-1) - occam
    slide = (((points - foot) * tangent.conj()).real / velocity.gather(-1, node).abs()).nan_to_num()
    t = (node * 2 * math.pi / NODES + slide.clamp(-0.02, 0.02)) % (2 * math.pi)
    each = (
        curve,
        t,
        weight > 0.5,
        variance[:, 0].sqrt(),
        resolved,
        variances,
        evidence.nan_to_num(-1e30),
    )
    return [
        PilotFit(z, u[:n], kept[:n], float(noise), seen, prior, float(score), g.traced, g.cluttered)
        for g, z, u, kept, noise, seen, prior, score in zip(guesses, *(x.numpy() for x in each))
        for n in [len(g.points)]
    ]


def _ridge(
    node: Tensor, weight: Tensor, misses: Tensor, variances: Tensor, orders: Tensor
) -> Tensor:
    """The posterior mean of the coefficients. The Gram matrix is Toeplitz, so two FFTs give it."""

    def spectrum(values: Tensor) -> Tensor:
        return torch.fft.fft(values.new_zeros(len(node), NODES).scatter_add_(-1, node, values))

    gram = spectrum(weight)[:, (orders[:, None] - orders) % NODES]
    gram.diagonal(dim1=-2, dim2=-1).add_(torch.nn.functional.pad(1 / variances, (1, 0), value=1.0))
    factor = cholesky(gram, overwrite=True)
    return colour(factor, whiten(factor, spectrum(misses)[:, orders % NODES])).nan_to_num()


def _project(points: Tensor, position: Tensor, node: Tensor, stay: Tensor, search: bool) -> Tensor:
    """The nearest node on the present branch, or for points that need not stay, on any."""
    points, position = points.to(torch.complex64), position.to(torch.complex64)
    if search and not stay.all():
        coarse = torch.view_as_real(position[:, ::COARSE])
        distance = (coarse**2).sum(-1)[:, None] / 2 - torch.view_as_real(points) @ coarse.mT
        node = node.where(stay, distance.argmin(-1) * COARSE)
    near = (node[..., None] + torch.arange(-4, 5, device=node.device)) % NODES
    offset = position.gather(-1, near.flatten(1)).view_as(near) - points[..., None]
    return near.gather(-1, (offset.real**2 + offset.imag**2).argmin(-1, keepdim=True))[..., 0]
