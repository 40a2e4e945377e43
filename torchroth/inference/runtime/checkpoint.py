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
from torchroth.inference.problem import Problem
from torchroth.inference.run import Run
from torchroth.inference.runtime.checkpoint_files import CheckpointFiles, Part
from torchroth.inference.runtime.processes import ProcessGroup
from torchroth.inference.runtime.signals import HELD, HeldSignals
from torchroth.inference.state import map_tensors, named_tensors

# In radii. Another processor's rounding moves a cloud's pilot fit by a few thousandths.
SAME_LAYOUT = 0.01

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
        fits = saved.shape == marks.shape and np.allclose(saved, marks, rtol=0, atol=SAME_LAYOUT)
        fits &= {n for n in arrays if "/" not in n} == set(_arrays(run, kernel))
        if not all(self.peers.exchange(fits)):
            reason = "another version of torchroth or kind of processor laid its shapes out"
            raise self.files.refusal(reason, "Go back to that one")

        device = kernel.common.device
        tensors = (_laid_out(arrays[name], arrays[f"{name}:layout"], device) for name in names)
        run.state, run.tuning = map_tensors(lambda _: next(tensors), record)
        for random, state in zip((kernel.common, *kernel.streams), arrays["random"]):
            random.generator.set_state(torch.tensor(state))
        run.watch.sums.copy_(torch.from_numpy(arrays["watch"]))
        shared, blank = (
            {
                name.removeprefix(prefix): torch.tensor(array, device=device)
                for name, array in arrays.items()
                if name.startswith(prefix)
            }
            for prefix in ("shared/", "draw/")
        )
        run.shared.draws, run.shared.kept = shared, int(arrays["kept"])
        for slot, row in enumerate(rows):
            run.own.keep(blank)
            for draws in run.own.draws.values():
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
        fresh = _rows(run.own.draws, 0 if thinned else self._saved_draws, run.own.kept)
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
            self._saved_draws, self._saved_sweeps, self._failing = run.own.kept, run.sweeps, False
            self._saved_every = run.every
        self._saved_at = monotonic()

    def _say(self, level: int, message: str) -> None:
        if self.peers.rank == 0:
            log.log(level, message)


def _arrays(run: Run, kernel: Kernel) -> dict[str, np.ndarray]:
    streams = kernel.common, *kernel.streams
    arrays = {
        "random": np.stack([random.generator.get_state().numpy() for random in streams]),
        "landmarks": _landmarks(kernel.problem),
        "watch": run.watch.sums.numpy(force=True),
        "every": np.array(run.every),
        "kept": np.array(run.shared.kept),
    }
    arrays |= {f"shared/{k}": value.numpy(force=True) for k, value in run.shared.draws.items()}
    # One draw, for the names, shapes and types of those in the log.
    arrays |= {f"draw/{k}": value[:, 0].numpy(force=True) for k, value in run.own.draws.items()}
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
    ends = np.cumsum([0, *(value[:, 0].numel() * value.element_size() for value in draws.values())])
    rows = np.empty((stop - start, ends[-1]), np.uint8)
    for slot, row in enumerate(rows, start):
        for value, first, last in zip(draws.values(), ends, ends[1:]):
            row[first:last] = value[:, slot].numpy(force=True).ravel().view(np.uint8)
    return rows


def _landmarks(problem: Problem) -> np.ndarray:
    """Enough of the blocks to tell if pilot fits, which are made afresh, came out otherwise."""
    marks: list[np.ndarray] = []
    for seen in problem.observations:
        marks.append(np.array(seen.block.levels.degrees))
        marks.append(as_real(seen.checksum() + 0j).numpy(force=True))
    return np.concatenate(marks, axis=None)
