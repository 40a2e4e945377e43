"""A population's members: their curves given the population, and their hyperparameters."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, cholesky, half_log_det, whiten
from torchroth.inference.metropolis import StepInfo
from torchroth.inference.moves.independent import update_clouds, update_spectrum
from torchroth.inference.randomness import Random
from torchroth.inference.state import MemberPrior, Proposal, Shapes
from torchroth.model.clouds import Clouds
from torchroth.model.traces import Traces

MOST_RATIO = 2.5  # of the precisions in one chunk
# Overrelaxation (Adler 1981) offsets the pull of a trace's last draw, through its pseudo-data.
RELAXATION = -0.35


def update_member_clouds(
    shapes: Shapes,
    block: Clouds,
    prior: MemberPrior,
    proposal: Proposal,
    steps: int,
    random: Random,
) -> tuple[Shapes, StepInfo]:
    """The noise moves with the curve summed out, as one that follows every point would pin it."""
    precision, score = prior.precisions(block.spread_class), _prior_score(block, prior)

    def marginal(hyper: Tensor, placement: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        regression = block.placed_regression(placement)
        matrix, own = regression.information(1 / block.error_variances(hyper), precision)
        factor = cholesky(matrix, overwrite=True)
        white = whiten(factor, own + score)
        fit = (white**2).sum(-1) / 2 - half_log_det(factor)
        return block.log_errors(hyper, regression.squares) + fit, factor, white

    return update_clouds(shapes, block.rivals, marginal, proposal, steps, random)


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
    matrix = prior.precisions(chunks.classes).expand(-1, len(chunks.classes), -1, -1).contiguous()
    matrix.diagonal(dim1=-2, dim2=-1).add_(chunks.precision)
    factor = cholesky(matrix, overwrite=True)
    score = chunks.spread(
        _prior_score(block, prior) + block.shared_precision * block.shared_data(shapes.placement)
    )
    curve = chunks.spread(as_real(shapes.curve))
    noise = random.normal((2, *curve.shape))
    total = torch.addcmul(score, chunks.missing, curve).addcmul_(chunks.missing_root, noise[0])
    white = torch.linalg.solve_triangular(factor.mT, total, upper=True, left=False)
    white = white.mul_(1 - RELAXATION).add_(noise[1], alpha=(1 - RELAXATION**2) ** 0.5)
    change = torch.linalg.solve_triangular(factor, white, upper=False, left=False)
    curve = change.add_(curve, alpha=RELAXATION)
    hyper, info = update_spectrum(shapes.hyper, block, proposal, steps, random)
    curve = as_complex(curve.flatten(1, 2).index_select(1, chunks.places))
    return replace(shapes, curve=curve, hyper=hyper), info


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
        # A chunk's factorisation costs about as much as a third of its size in traces.
        lengths, overhead = np.array([len(run) for run in runs]), precision.shape[1] / 3
        sizes = np.unique(-(-lengths[:, None] // np.arange(1, 9)))
        size = int(sizes[(np.ceil(lengths / sizes[:, None]).sum(1) * (sizes + overhead)).argmin()])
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
