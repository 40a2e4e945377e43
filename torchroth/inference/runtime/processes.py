"""The processes that share one fit. Each holds some shapes, and only sums pass in a sweep."""

import atexit
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchroth._util.devices import resolve_device
from torchroth.errors import TorchrothError

# A process that dies closes its sockets, which the others notice at once. These limits are for a
# node that goes silent: within a sweep, and where one process may wait for another's long job.
SWEEP_TIMEOUT = timedelta(minutes=5)
LONG_TIMEOUT = timedelta(days=14)

Value = TypeVar("Value")


@dataclass(frozen=True)
class ProcessGroup:
    """Processes that call the same methods in the same order. By default, this one alone."""

    rank: int = 0
    size: int = 1
    group: Any = None

    def total(self, part: Tensor) -> Tensor:
        """The sum over the processes, alike to the last bit in each."""
        if self.size == 1:
            return part
        summed = part.clone(memory_format=torch.contiguous_format)
        self._call(dist.all_reduce, summed)
        return summed

    def gather(self, value: Value) -> list[Value]:
        """Everyone's values in the first process, and none in the others."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size if self.rank == 0 else []
        self._call(dist.gather_object, value, values or None, 0)
        return values

    def exchange(self, value: Value) -> list[Value]:
        """Everyone's values, in every process."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        self._call(dist.all_gather_object, values, value)
        return values

    def deal(self, make: Callable[[], list[Value]]) -> Value:
        """Have the first process make a value for each. If it fails, all raise its error."""
        if self.size == 1:
            return make()[0]
        values: list[Any] | None
        try:
            values = make() if self.rank == 0 else None
        except TorchrothError as error:
            values = [error] * self.size
        received: list[Any] = [None]
        self._call(dist.scatter_object_list, received, values, 0)
        if isinstance(received[0], TorchrothError):
            raise received[0]
        return received[0]

    def lead(self, make: Callable[[], Value]) -> Value:
        """As `deal`, with one value for all."""
        return self.deal(lambda: [make()] * self.size)

    @contextmanager
    def first(self, size: int, device: torch.device) -> Iterator["ProcessGroup | None"]:
        """The first `size` processes as a team that can sum on `device`. None for the rest."""
        if size == 1:
            yield ProcessGroup() if self.rank == 0 else None
            return
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        with _subgroup(size, backend, SWEEP_TIMEOUT) as peers:
            yield peers

    def _call(self, collective: Callable[..., Any], *arguments: Any) -> None:
        try:
            collective(*arguments, group=self.group)
        except RuntimeError as error:
            raise TorchrothError(
                f"Process {self.rank} of {self.size} lost contact with another, whose own output "
                f"may say why. The same command resumes from any checkpoint. ({_brief(error)})"
            ) from error


def launched() -> tuple[int, int]:
    """This process's rank and the number of them, from torch's process group or from torchrun."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    if "RANK" not in os.environ:
        return 0, 1
    try:
        return int(os.environ["RANK"]), int(os.environ.get("WORLD_SIZE", 1))
    except ValueError:
        raise TorchrothError("RANK and WORLD_SIZE, if set, must be whole numbers.") from None


def own_device(name: str | torch.device) -> torch.device:
    """As `resolve_device`, but the processes on a node take one GPU each."""
    device = resolve_device(name)
    if device.type != "cuda" or device.index is not None or launched()[1] == 1:
        return device
    return resolve_device(f"cuda:{os.environ.get('LOCAL_RANK') or torch.cuda.current_device()}")


@contextmanager
def join(device: torch.device) -> Iterator[ProcessGroup]:
    """All the processes that were launched together. A caller's own process group is left as is."""
    size = launched()[1]
    if size == 1:
        yield ProcessGroup()
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if not dist.is_initialized():
        try:
            dist.init_process_group("gloo")
        except (RuntimeError, ValueError) as error:
            raise TorchrothError(
                f"WORLD_SIZE is {size}, but the processes could not meet. Start them with "
                f"torchrun. ({_brief(error)})"
            ) from error
        # Kept for later fits: a second group made from the same store can meet stale addresses.
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    with _subgroup(size, "gloo", LONG_TIMEOUT) as peers:
        assert peers is not None
        yield peers


@contextmanager
def _subgroup(size: int, backend: str, timeout: timedelta) -> Iterator[ProcessGroup | None]:
    group = dist.new_group(list(range(size)), timeout, backend)
    if dist.get_rank() >= size:
        yield None
        return
    yield ProcessGroup(dist.get_rank(), size, group)
    # Not after an error: NCCL would wait for the process that is gone.
    dist.destroy_process_group(group)


def _brief(error: Exception) -> str:
    return str(error).partition("\n")[0].split(". ")[0].rpartition("] ")[2]
