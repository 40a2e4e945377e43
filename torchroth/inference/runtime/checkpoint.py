"""Save a run between sweeps, and take it up again to the last bit.

The first process writes for all of them. So their shares cannot be out of step after a kill, and
the nodes need no file system in common.
"""

import logging
from time import monotonic

import numpy as np
import torch
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth.errors import TorchrothError
from torchroth.inference.kernel import Kernel
from torchroth.inference.run import Run
from torchroth.inference.runtime.checkpoint_files import CheckpointFiles, Part
from torchroth.inference.runtime.processes import ProcessGroup
from torchroth.inference.runtime.signals import HELD, HeldSignals
from torchroth.inference.state import Problem, map_tensors, named_tensors
from torchroth.model.traces import Traces

log = logging.getLogger(__name__)


class Checkpoint:
    """When and what to save. Every process of `peers` makes the same calls."""

    def __init__(
        self, files: CheckpointFiles, exists: bool, seconds: float, peers: ProcessGroup
    ) -> None:
        self.files, self.exists, self.seconds, self.peers = files, exists, seconds, peers
        self._saved_draws, self._saved_sweeps, self._failing = 0, -1, False
        self._saved_every = 0
        self._saved_at = self._polled_at = monotonic()

    def restore(self, run: Run, kernel: Kernel) -> None:
        """Fill `run`, which has only been begun."""
        sweeps, arrays, rows = self.peers.deal(self.files.read)
        record = (run.state, run.tuning)
        names, marks = list(named_tensors(record)), _landmarks(kernel.problem)
        saved = arrays.get("landmarks", marks[:0])
        fits = saved.shape == marks.shape and np.allclose(saved, marks, rtol=0, atol=1e-3)
        fits &= {n for n in arrays if not n.startswith("draw/")} == set(_arrays(run, kernel))
        if not all(self.peers.exchange(fits)):
            reason = "another version of torchroth or kind of processor laid its shapes out"
            raise self.files.refusal(reason, "Go back to that one")

        device = kernel.random.device
        tensors = (_laid_out(arrays[name], arrays[f"{name}:layout"], device) for name in names)
        run.state, run.tuning = map_tensors(lambda _: next(tensors), record)
        kernel.random.generator.set_state(torch.tensor(arrays["random"]))
        kernel.common.generator.set_state(torch.tensor(arrays["common"]))
        blank = {
            n[5:]: torch.tensor(a, device=device) for n, a in arrays.items() if n[:5] == "draw/"
        }
        for slot, row in enumerate(rows):
            run.keep(blank)
            for draws in run.draws.values():
                draw = draws[:, slot]
                raw, row = np.split(row, [draw.numel() * draw.element_size()])
                if len(raw):
                    draw.copy_(torch.tensor(raw).view(draw.dtype).view(draw.shape))
        run.sweeps = self._saved_sweeps = sweeps
        run.every = self._saved_every = int(arrays["every"])
        self._saved_draws = len(rows)
        self._say(logging.INFO, f"Resuming from {self.files.path}, after {sweeps} sweeps.")

    def poll(self, run: Run, kernel: Kernel, signals: HeldSignals) -> None:
        """Save if one more sweep would overrun the timer, or if any process was signalled."""
        now = monotonic()
        due = (now - self._saved_at) + (now - self._polled_at) >= self.seconds
        flags = torch.tensor([due, *(n in signals.pending for n in HELD)], dtype=torch.int32)
        overdue, *caught = self.peers.total(flags).tolist()
        if overdue or any(caught):
            self.save(run, kernel)
        if any(caught):
            if not self._failing:
                self._say(logging.INFO, f"Saved {run.sweeps} sweeps. The same command resumes.")
            signals.release({number for number, count in zip(HELD, caught) if count})
        self._polled_at = monotonic()

    def save(self, run: Run, kernel: Kernel) -> None:
        """A save that fails, as on a full disk, is reported and does not stop the chains."""
        if run.sweeps == self._saved_sweeps:
            return
        thinned = run.every != self._saved_every
        fresh = _rows(run.draws, 0 if thinned else self._saved_draws, run.kept)
        parts = self.peers.gather(Part(run.sweeps, _arrays(run, kernel), fresh))
        try:
            self.peers.lead(lambda: self.files.write(parts, thinned))
        except TorchrothError as error:
            if isinstance(error.__cause__, RuntimeError):
                raise  # not the disk: a process is gone
            if not self._failing:
                self._say(logging.WARNING, f"{error} Sampling goes on, and will try again.")
            self._failing = True
        else:
            self._saved_draws, self._saved_sweeps, self._failing = run.kept, run.sweeps, False
            self._saved_every = run.every
        self._saved_at = monotonic()

    def _say(self, level: int, message: str) -> None:
        if self.peers.rank == 0:
            log.log(level, message)


def _arrays(run: Run, kernel: Kernel) -> dict[str, np.ndarray]:
    arrays = {
        "random": kernel.random.generator.get_state().numpy(),
        "common": kernel.common.generator.get_state().numpy(),
        "landmarks": _landmarks(kernel.problem),
        "every": np.array(run.every),
    }
    # One draw, for the names, shapes and types of those in the log.
    arrays |= {f"draw/{name}": value[:, 0].numpy(force=True) for name, value in run.draws.items()}
    for name, tensor in named_tensors((run.state, run.tuning)).items():
        arrays[name] = tensor.numpy(force=True)
        arrays[f"{name}:layout"] = np.array([tensor.storage_offset() % 64, *tensor.stride()])
    return arrays


def _laid_out(array: np.ndarray, layout: np.ndarray, device: torch.device) -> Tensor:
    """With the strides and alignment that it had, which decide how sums over it are rounded."""
    values, (offset, *strides) = torch.from_numpy(array), layout.tolist()
    span = 1 + sum(max(size - 1, 0) * stride for size, stride in zip(array.shape, strides))
    tensor = values.new_zeros(offset + span, device=device).as_strided(array.shape, strides, offset)
    distinct = tuple(slice(None if stride else 1) for stride in strides)
    tensor[distinct] = values[distinct].to(device)
    return tensor


def _rows(draws: dict[str, Tensor], start: int, stop: int) -> np.ndarray:
    """A row of bytes for each of these draws."""
    parts = [np.empty((stop - start, 0), np.uint8)]
    for value in draws.values():
        rows = value[:, start:stop].transpose(0, 1).flatten(1).numpy(force=True)
        parts.append(np.ascontiguousarray(rows).view(np.uint8))
    return np.concatenate(parts, axis=1)


def _landmarks(problem: Problem) -> np.ndarray:
    """Enough of the blocks to tell if pilot fits, which are made afresh, came out otherwise."""
    marks: list[float] = []
    for block in problem.blocks:
        data = (
            block.observed
            if isinstance(block, Traces)
            else block.regression.score[:, 0] / block.counts[:, :1]
        )
        marks += [*block.levels.degrees, *as_real(data[:, :5] + 0j).flatten().tolist()]
    return np.array(marks)
