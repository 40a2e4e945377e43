"""A population's members: their curves given the population, and their hyperparameters."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, cholesky, colour, whiten
from torchroth.inference.metropolis import StepInfo, walk
from torchroth.inference.moves.independent import update_spectrum
from torchroth.inference.randomness import Random
from torchroth.inference.state import MemberPrior, Proposal, Shapes
from torchroth.model.clouds import Clouds
from torchroth.model.traces import Traces

MOST_RATIO = 2.5  # of the precisions in one chunk
ROUNDS = 2


def update_member_clouds(
    shapes: Shapes,
    block: Clouds,
    prior: MemberPrior,
    proposal: Proposal,
    steps: int,
    random: Random,
) -> tuple[Shapes, StepInfo]:
    matrix, score = block.information(shapes.hyper)
    factor = cholesky(matrix.add_(prior.precisions(block.spread_class)))
    white = whiten(factor, score + _prior_score(block, prior))
    curve = as_complex(colour(factor, white + random.normal(white.shape)))
    hyper, info = update_noise(shapes.hyper, curve, block, proposal, steps, random)
    return Shapes(curve, hyper), info


def update_noise(
    hyper: Tensor, curve: Tensor, block: Clouds, proposal: Proposal, steps: int, random: Random
) -> tuple[Tensor, StepInfo]:
    log_errors = partial(block.log_errors, squares=block.residual_squares(curve))
    return walk(hyper, log_errors, proposal, steps, random)


def update_member_traces(
    shapes: Shapes,
    block: Traces,
    prior: MemberPrior,
    proposal: Proposal,
    steps: int,
    random: Random,
) -> tuple[Shapes, StepInfo]:
    """Pseudo-data drawn about the present curves top each trace's precision up to the highest in
    its chunk (Tanner and Wong 1987). One factorisation then serves the whole chunk."""
    chunks = chunks_of(block)
    factor = cholesky(prior.precisions(chunks.classes) + torch.diag_embed(chunks.precision))
    score = chunks.spread(
        _prior_score(block, prior) + block.shared_precision * block.shared_observed
    )
    curve = chunks.spread(as_real(shapes.curve))
    for _ in range(ROUNDS):
        noise = random.normal((2, *curve.shape))
        total = torch.addcmul(score, chunks.missing, curve).addcmul_(chunks.missing_root, noise[0])
        white = torch.linalg.solve_triangular(factor.mT, total, upper=True, left=False)
        curve = torch.linalg.solve_triangular(factor, white + noise[1], upper=False, left=False)
    hyper, info = update_spectrum(shapes.hyper, block, proposal, steps, random)
    return Shapes(as_complex(curve.flatten(1, 2).index_select(1, chunks.places)), hyper), info


def _prior_score(block: Traces | Clouds, prior: MemberPrior) -> Tensor:
    assert block.design is not None
    means = torch.cat([prior.central[:, None], prior.effects], 1)
    scores, posed = means @ prior.precision, prior.central[:, None] @ prior.pose_precision
    scores = scores[:, :1] + block.design @ scores[:, 1:]
    if prior.spreads is not None:
        scores = scores / prior.spreads[:, block.spread_class, None]
    return scores + posed


class Chunks:
    """Traces of one class and of like precision, padded to `(chunks, size)`."""

    def __init__(self, precision: Tensor, classes: Tensor, device: torch.device) -> None:
        runs: list[list[int]] = []
        rows, labels = precision[:, ::2].numpy(), classes.numpy()
        low = high = rows[0]
        for index in np.lexsort((rows[:, 0], labels)).tolist():
            low, high = np.minimum(low, rows[index]), np.maximum(high, rows[index])
            if not runs or (high / low).max() > MOST_RATIO or labels[index] != labels[runs[-1][0]]:
                low = high = rows[index]
                runs.append([])
            runs[-1].append(index)
        size = -(-len(precision) // len(runs))
        parts = [run[at : at + size] for run in runs for at in range(0, len(run), size)]
        members = torch.tensor([part + part[:1] * (size - len(part)) for part in parts])
        places = torch.empty(len(precision), dtype=torch.long)
        for number, part in enumerate(parts):
            places[part] = number * size + torch.arange(len(part))
        highest = precision[members].amax(1)
        self.members, self.places = members.to(device), places.to(device)
        self.precision, self.classes = highest.to(device), classes[members[:, 0]].to(device)
        self.missing = (highest[:, None] - precision[members]).to(device)
        self.missing_root = self.missing.sqrt()

    def spread(self, values: Tensor) -> Tensor:
        return values.index_select(1, self.members.flatten()).unflatten(1, self.members.shape)


CHUNKS: WeakKeyDictionary[Traces, Chunks] = WeakKeyDictionary()


def chunks_of(block: Traces) -> Chunks:
    """Made at the first call, which reads the precisions on the host."""
    if block not in CHUNKS:
        assert block.spread_class is not None
        CHUNKS[block] = Chunks(
            block.shared_precision.cpu(), block.spread_class.cpu(), block.observed.device
        )
    return CHUNKS[block]
