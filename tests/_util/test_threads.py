import threading

import numpy as np
import pytest
import torch
from outlines import EGG, cloud

import torchroth
from torchroth._util import threads
from torchroth._util.memory import memory_errors
from torchroth._util.threads import fitting_threads, in_parallel, thread_count
from torchroth.inference.setup import assemble


@pytest.fixture
def two_threads(monkeypatch):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    monkeypatch.setattr(threads, "DEFAULT_THREADS", 2)
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    yield
    torch.set_num_threads(before)


def test_operations_take_one_thread_and_the_callers_are_restored(two_threads):
    with pytest.raises(KeyError), fitting_threads():
        assert torch.get_num_threads() == 1
        raise KeyError
    assert torch.get_num_threads() == 2


def test_only_the_cpus_that_may_be_used_count_unless_the_user_says(two_threads, monkeypatch):
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: {0})
    assert thread_count() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert thread_count() == 2


def test_calls_run_side_by_side_in_the_callers_mode(two_threads):
    both = threading.Barrier(2, timeout=20)

    def call(number):
        both.wait()
        return number, torch.is_grad_enabled(), in_parallel(abs, [-1, -2])

    with fitting_threads(), fitting_threads(), torch.no_grad():
        assert in_parallel(call, range(4)) == [(n, False, [1, 2]) for n in range(4)]


def test_an_error_in_any_thread_is_raised(two_threads):
    both = threading.Barrier(2, timeout=20)

    def call(_):
        both.wait()
        assert threading.current_thread() is threading.main_thread(), "in a helper"

    with fitting_threads(), pytest.raises(AssertionError, match="in a helper"):
        in_parallel(call, range(2))


def test_results_do_not_depend_on_the_threads(two_threads, monkeypatch):
    monkeypatch.setitem(assemble.BLOCK_SHAPES, "cpu", (2, 2))
    clouds, fits = [cloud(EGG, seed, count=50) for seed in range(6)], []
    for count in (2, 1):
        torch.set_num_threads(count)
        with pytest.warns(torchroth.FitWarning):
            fits.append(torchroth.fit(clouds, sampler=torchroth.Sampler(warmup=4, draws=6)))
    np.testing.assert_array_equal(*(fit.posterior["curve"] for fit in fits))


def test_a_full_device_is_a_memory_error():
    with pytest.raises(MemoryError), memory_errors():
        raise torch.OutOfMemoryError("CUDA out of memory")
