"""What is kept of each sweep."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import as_complex, cholesky
from torchroth.errors import TorchrothError
from torchroth.inference.kernel import Kernel
from torchroth.inference.problem import MoveInfo, Problem, Snapshot
from torchroth.inference.retiming import sample_t, warp_matrix
from torchroth.inference.state import State
from torchroth.model.levels import resized

Draws = dict[str, Tensor]
"""`(chains, draws, ...)`. A name that starts with `shape.` has an axis of shapes next, in the order
of the blocks; the rest belong to the population."""

NEW_MEMBERS = 8  # drawn from each draw of the covariance, which is itself too large to keep
SUMMARY_BYTES = 250  # of each draw of a shape: its measures and the rest, beside its curve


@dataclass(frozen=True)
class View:
    """How a population is looked at. All are real curves; see `Frame`.

    Attributes:
        projection: What takes pose out of a change of the reference.
        class_shares: The share of the members that have each spread.
        asymmetry: What takes a curve to its asymmetric part, if a symmetry is expected.
    """

    reference: Tensor
    projection: Tensor
    probes: Tensor
    patterns: Tensor
    class_shares: Tensor
    asymmetry: Tensor | None = None


@dataclass(frozen=True)
class Recorder:
    """The most harmonics, hyperparameters and deformations that a shape has in any process. Other
    shapes are padded. `placements` says whether any has rivals, and `slides` whether any has its t
    sampled."""

    harmonics: int
    hyperparameters: int
    view: View | None = None
    deformations: int = 0
    placements: bool = False
    slides: bool = False

    @property
    def shape_bytes(self) -> int:
        return 16 * self.harmonics + 4 * self.deformations + SUMMARY_BYTES

    def own(self, state: State, info: MoveInfo) -> dict[str, Tensor]:
        """`(chains, shapes, ...)` tensors."""
        each = {
            "curve": [resized(s.curve, self.harmonics).to(torch.complex64) for s in state.blocks],
            "hyper": [
                pad(s.hyper, (0, self.hyperparameters - s.hyper.shape[-1])).float()
                for s in state.blocks
            ],
            "acceptance": [step.acceptance.float() for step in info.blocks],
            "failed": [step.failed for step in info.blocks],
            "deformations": [
                s.deformations.float() for s in state.blocks if s.deformations is not None
            ],
        }
        if self.placements:
            each["placement"] = [
                (0 * s.hyper[..., 0] if s.placement is None else s.placement).to(torch.int8)
                for s in state.blocks
            ]
        return {f"shape.{name}": torch.cat(parts, 1) for name, parts in each.items() if parts}

    def shared(self, state: State, info: MoveInfo, kernel: Kernel) -> dict[str, Tensor]:
        """`(chains, ...)` tensors."""
        kept: Draws = {}
        snapshot = kernel.problem.prior.snapshot(state)
        for name, step in info.shared.items():
            kept |= {f"acceptance.{name}": step.acceptance.float(), f"failed.{name}": step.failed}
        if snapshot is None:
            return kept
        if self.slides:
            snapshot = _retimed(snapshot, state, kernel.problem)
        return kept | self._population(snapshot, kernel)

    def _population(self, snapshot: Snapshot, kernel: Kernel) -> dict[str, Tensor]:
        view = self.view
        assert view is not None
        # What is reported of the covariance is that of a member whose group is not known.
        typical = (snapshot.spreads @ view.class_shares)[:, None]
        root = snapshot.root @ view.projection * typical[..., None].sqrt()
        patterns = view.patterns @ root.mT
        overlap = patterns @ patterns.mT
        overlap.diagonal(dim1=-2, dim2=-1).add_(1e-14)
        patterns = torch.linalg.solve_triangular(cholesky(overlap), patterns, upper=False)
        noise = kernel.common.normal((len(root), NEW_MEMBERS, root.shape[1]))
        both = as_complex(torch.cat([noise, patterns], 1) @ root).to(torch.complex64)
        apart, effects = (snapshot.central - view.reference) @ view.projection, snapshot.effects
        effects = effects[:, : kernel.problem.prior.design.fixed] @ view.projection
        more = dict(snapshot.more)
        if view.asymmetry is not None:
            mean, random = (view.reference + apart)[:, None] @ view.asymmetry, root @ view.asymmetry
            sizes = torch.stack([part.norm(dim=(1, 2)) for part in (mean, random)], -1)
            more["population_asymmetry"] = sizes / view.reference.norm()
        return more | {
            "central": as_complex(view.reference + apart),
            "effects": as_complex(effects),
            "new_member": both[:, :NEW_MEMBERS],
            "loadings": both[:, NEW_MEMBERS:],
            "central_offset": apart @ view.probes.T,
            "effect_offset": effects @ view.probes.T,
            "boundary_variance": ((root @ view.probes.T) ** 2).sum(1),
            "spread": snapshot.spreads / typical,
        }


def _retimed(snapshot: Snapshot, state: State, problem: Problem) -> Snapshot:
    curve = state.blocks[0].curve
    t = sample_t(curve)
    none = t.new_zeros(len(curve), len(t))
    drift = problem.sum(lambda seen, shapes: none + seen.drift(shapes), state.blocks)
    matrix = warp_matrix(t + drift / problem.count, curve.shape[-1] // 2)
    central = (snapshot.central[:, None] @ matrix)[:, 0]
    return snapshot._replace(
        central=central, effects=snapshot.effects @ matrix, root=snapshot.root @ matrix
    )


def agreed(shares: list[Draws]) -> Draws:
    """Each process drew the population for itself, from the same sums and the same stream."""
    for name, first in shares[0].items():
        if not all(each[name].allclose(first, 1e-3, 1e-5, equal_nan=True) for each in shares[1:]):
            raise TorchrothError(
                f"The processes came to disagree about the population's '{name}'. "
                "Run them all on the same kind of device, with the same software."
            )
    return shares[0]
