"""What is kept of each sweep."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import as_complex, cholesky
from torchroth.errors import TorchrothError
from torchroth.inference.kernel import Kernel, SweepInfo
from torchroth.inference.state import Shapes, State
from torchroth.model.clouds import Clouds
from torchroth.model.levels import resized
from torchroth.model.traces import Traces

Draws = dict[str, Tensor]
"""`(chains, draws, ...)`. A name that starts with `shape.` has an axis of shapes next, in the order
of the blocks; the rest belong to the population."""

NEW_MEMBERS = 8  # drawn from each draw of the covariance, which is itself too large to keep
SUMMARY_BYTES = 200  # of each draw of a shape: its measures and the rest, beside its curve


@dataclass(frozen=True)
class Recorder:
    """Attributes:
    harmonics, hyperparameters: The most that a shape has in any process. Others are padded.
    probes, patterns, reference: A population's; see `Frame`.
    class_shares: The share of its members that have each spread.
    """

    harmonics: int
    hyperparameters: int
    probes: Tensor | None = None
    patterns: Tensor | None = None
    reference: Tensor | None = None
    class_shares: Tensor | None = None

    @property
    def shape_bytes(self) -> int:
        return 16 * self.harmonics + SUMMARY_BYTES

    def __call__(self, state: State, info: SweepInfo, kernel: Kernel) -> dict[str, Tensor]:
        """`(chains, ...)` tensors."""
        each = {
            "curve": [resized(s.curve, self.harmonics).to(torch.complex64) for s in state.blocks],
            "hyper": [
                pad(s.hyper, (0, self.hyperparameters - s.hyper.shape[-1])).float()
                for s in state.blocks
            ],
            "roughness": list(map(_roughness, state.blocks, kernel.problem.blocks)),
            "acceptance": [step.acceptance.float() for step in info.blocks],
            "failed": [step.failed for step in info.blocks],
        }
        kept = {f"shape.{name}": torch.cat(parts, 1) for name, parts in each.items()}
        for name, step in info.population.items():
            kept |= {f"acceptance.{name}": step.acceptance.float(), f"failed.{name}": step.failed}
        return kept if state.population is None else kept | self._population(state, kernel)

    def _population(self, state: State, kernel: Kernel) -> dict[str, Tensor]:
        model, population = kernel.problem.population, state.population
        assert model and population and self.probes is not None and self.patterns is not None
        assert self.reference is not None and self.class_shares is not None
        factor = cholesky(population.precision)
        rows = (torch.cat([self.probes, self.patterns]) @ model.basis).expand(len(factor), -1, -1)
        white = torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False)
        probes, patterns = white.tensor_split([len(self.probes)], 1)
        overlap = patterns @ patterns.mT
        overlap.diagonal(dim1=-2, dim2=-1).add_(1e-14)
        patterns = torch.linalg.solve_triangular(cholesky(overlap), patterns, upper=False)
        noise = kernel.common.normal((len(factor), NEW_MEMBERS, model.dimension))
        both = torch.linalg.solve_triangular(
            factor, torch.cat([noise, patterns], 1), upper=False, left=False
        )
        new, loadings = (
            as_complex(both @ model.basis.T).to(torch.complex64).tensor_split([NEW_MEMBERS], 1)
        )
        normal, tangential, strength = model.hyperparameters(population.hyper)
        central, effects = model.curves(population.central), population.effects @ model.basis.T
        spreads = pad(population.spread, (1, 0), value=1.0)
        # What is reported of the covariance is that of a member whose group is not known.
        typical = (spreads @ self.class_shares)[:, None]
        new, loadings = (part * typical[..., None].sqrt().float() for part in (new, loadings))
        return {
            "central": as_complex(central),
            "effects": as_complex(effects),
            "new_member": new,
            "loadings": loadings,
            "central_offset": (central - self.reference) @ self.probes.T,
            "effect_offset": effects[:, : model.design.fixed] @ self.probes.T,
            "boundary_variance": typical * (probes**2).sum(-1),
            "normal_scale": normal.sqrt(),
            "tangential_scale": tangential.sqrt(),
            "strength": strength,
            "effect_variance": model.effect_variances(population.replicate)[:, -1:],
            "spread": spreads / typical,
        }


def _roughness(shapes: Shapes, block: Traces | Clouds) -> Tensor:
    """The mean squared speed, which stands for the perimeter while the chains run."""
    power = shapes.curve.real**2 + shapes.curve.imag**2
    held = power @ block.levels.orders[: power.shape[-1]] ** 2
    return (
        held + block.fine_roughness(shapes.hyper) if isinstance(block, Traces) else held
    ).float()


def merge(shares: list[Draws]) -> Draws:
    """The draws of all processes as one. Each drew the population for itself, from the same sums
    and the same stream."""
    if len(shares) == 1:
        return shares[0]
    merged = {}
    for name, first in shares[0].items():
        if name.startswith("shape."):
            merged[name] = torch.cat([share[name] for share in shares], 2)
        elif all(share[name].allclose(first, 1e-3, 1e-5, equal_nan=True) for share in shares):
            merged[name] = first
        else:
            raise TorchrothError(
                f"The processes came to disagree about the population's '{name}'. "
                "Run them all on the same kind of device, with the same software."
            )
    return merged
