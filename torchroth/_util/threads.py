"""How a fit uses the CPUs: a thread for each batch of shapes, and none inside an operation.

Its operations are too short to share, and the pools of torch and BLAS spin while they wait, which
makes them several times slower beside other programs.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits

DEFAULT_THREADS = torch.get_num_threads()
MOST_THREADS = 8  # more would only queue for Python's lock

Value = TypeVar("Value")
_helpers: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("helpers", default=None)


def thread_count() -> int:
    """The user's own number if they set one, and else that of the CPUs this process may use."""
    present = torch.get_num_threads()
    if present != DEFAULT_THREADS or {"OMP_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ):
        return present
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else present
    return min(present, usable, MOST_THREADS)


@contextmanager
def fitting_threads() -> Iterator[None]:
    """Lets `in_parallel` use `thread_count` threads. The caller's settings are restored."""
    before, helpers = torch.get_num_threads(), thread_count() - 1
    torch.set_num_threads(1)
    try:
        pool = ThreadPoolExecutor(max(helpers, 1), initializer=torch.set_num_threads, initargs=(1,))
        with threadpool_limits(1, "blas"), pool:
            token = _helpers.set((pool, helpers) if helpers else _helpers.get())
            try:
                yield
            finally:
                _helpers.reset(token)
    finally:
        torch.set_num_threads(before)


def in_parallel(function: Callable[..., Value], *arguments: Iterable[Any]) -> list[Value]:
    """As `map`. Calls must share no generator, so that no result depends on the threads."""
    queue, helpers = deque(enumerate(zip(*arguments))), _helpers.get()
    if helpers is None or len(queue) < 2:
        return [function(*given) for _, given in queue]
    results: list[Any] = [None] * len(queue)
    inference, grad = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def work() -> None:
        try:
            with torch.inference_mode(inference), torch.set_grad_enabled(grad):
                while (task := _next(queue)) is not None:
                    results[task[0]] = function(*task[1])
        finally:
            queue.clear()  # after an error or Ctrl-C, the others stop too

    jobs = [helpers[0].submit(work) for _ in range(min(helpers[1], len(queue) - 1))]
    token = _helpers.set(None)
    try:
        work()
    finally:
        _helpers.reset(token)
        wait(jobs := [job for job in jobs if not job.cancel()])
    for job in jobs:
        job.result()
    return results


def _next(queue: deque[Value]) -> Value | None:
    with suppress(IndexError):
        return queue.popleft()
    return None
