import errno
import logging
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from inference import jobs
from inference.jobs import SHORT, SMALL, clouds, during_sweep, run, send

from torchroth import PointBatch, TorchrothError
from torchroth._util.devices import reproducible
from torchroth.inference import draws, driver
from torchroth.inference.runtime import checkpoint, checkpoint_files
from torchroth.inference.runtime.signals import HELD, HeldSignals

RARELY = replace(SHORT, checkpoint_seconds=1e9)
TOTAL = SHORT.warmup + SHORT.draws


@pytest.fixture(scope="module")
def whole():
    return run()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run(sampler=RARELY, checkpoint=folder / "checkpoint.npz")
    return folder


@pytest.fixture
def path(tmp_path):
    return tmp_path / "checkpoint.npz"


@pytest.fixture
def saved(finished, path):
    shutil.copytree(finished, path.parent, dirs_exist_ok=True)
    return path


@pytest.fixture
def handlers():
    before = {number: signal.getsignal(number) for number in HELD}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


def assert_resumes(path, first_sweep, whole, **options):
    with during_sweep(None, None) as made:
        result = run(checkpoint=path, **options)
    assert made == list(range(first_sweep, TOTAL))
    assert result.posterior.identical(whole.posterior)
    assert result.shapes.equals(whole.shapes) and result.curves.equals(whole.curves)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize(
    ("job", "number", "sweeps"),
    [("killed_while_saving", signal.SIGKILL, 8), ("terminated", signal.SIGTERM, 3)],
)
def test_a_killed_run_resumes_to_the_same_numbers(job, number, sweeps, path, whole):
    ended = subprocess.run([sys.executable, jobs.__file__, job, path.parent], timeout=300)
    assert ended.returncode == -number
    assert_resumes(path, sweeps, whole)
    assert sorted(contents(path.parent)) == ["checkpoint.npz", "checkpoint.npz.draws"]


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_ctrl_c_saves_and_independent_shapes_resume(device, path):
    options = {"model": "independent", "sampler": RARELY, "device": device}
    with during_sweep(6, send(signal.SIGINT)), pytest.raises(KeyboardInterrupt):
        run(checkpoint=path, **options)
    assert_resumes(path, 7, run(**options), **options)


@pytest.mark.parametrize("sweep", [9, 41])
def test_a_run_that_keeps_few_draws_resumes_before_and_after_it_doubles(sweep, path, monkeypatch):
    monkeypatch.setattr(draws, "SUMMARY_BYTES", 10**6)
    monkeypatch.setattr("torchroth.inference.run.FIRST_DRAWS", 24)
    monkeypatch.setattr(driver, "has_converged", lambda *_: False)
    options = {"batch": jobs.clouds(2), "sampler": replace(RARELY, draws=None, max_draws=48)}
    options["sampler"] = replace(options["sampler"], memory_mb=10)
    with during_sweep(sweep, send(signal.SIGINT)), pytest.raises(KeyboardInterrupt):
        run(checkpoint=path, **options)
    resumed, whole = run(checkpoint=path, **options), run(**options)
    assert resumed.posterior.sizes["draw"] == 12
    assert resumed.posterior.identical(whole.posterior) and resumed.shapes.equals(whole.shapes)


def test_a_finished_run_is_not_sampled_again(saved, whole):
    assert_resumes(saved, TOTAL, whole)


def test_the_callers_handlers_run_after_the_save_and_are_put_back(path, whole, handlers):
    seen = []

    def bypass(number, _):
        seen.append((number, path.exists()))

    def requeue(number, _):
        bypass(number, _)
        sys.exit(-1)

    signal.signal(signal.SIGTERM, bypass)
    signal.signal(signal.SIGUSR2, requeue)
    with (
        during_sweep(1, send(signal.SIGTERM)),
        during_sweep(5, send(signal.SIGUSR2)),
        pytest.raises(SystemExit),
    ):
        run(sampler=RARELY, checkpoint=path)
    assert seen == [(signal.SIGTERM, True), (signal.SIGUSR2, True)]
    assert (signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGUSR2)) == (bypass, requeue)
    assert_resumes(path, 6, whole)


def test_a_second_ctrl_c_does_not_wait(handlers):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with HeldSignals():
        signal.raise_signal(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


def test_it_saves_from_another_thread(path, whole):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(run, checkpoint=path).result()
    assert_resumes(path, TOTAL, whole)


def test_the_timer_saves_before_it_runs_out(path, monkeypatch):
    times, write = [], checkpoint_files.CheckpointFiles.write
    with during_sweep(None, None) as made:
        monkeypatch.setattr(checkpoint, "monotonic", lambda: 10.0 * len(made))
        monkeypatch.setattr(
            checkpoint_files.CheckpointFiles,
            "write",
            lambda *given: times.append(10 * len(made)) or write(*given),
        )
        run(sampler=replace(SHORT, checkpoint_seconds=25), checkpoint=path)
    assert times == [20, 40, 60, 80, 100, 120]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"batch": clouds(seed=1)}, "the input has changed"),
        ({"batch": PointBatch(tuple(replace(c, noise=0.1) for c in clouds().clouds))}, "input has"),
        ({"seed": 3}, "seed was 0, not 3"),
        ({"sampler": replace(SHORT, draws=9)}, "sampler.draws was 8, not 9"),
        ({"model": replace(SMALL, mirror=True)}, "model.mirror was False, not True"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(change, message, saved):
    before = contents(saved.parent)
    with pytest.raises(TorchrothError, match=f"checkpoint.npz.*{message}"):
        run(checkpoint=saved, **change)
    assert contents(saved.parent) == before


def flip(data):
    return data[:200] + bytes(b ^ 1 for b in data[200:-200]) + data[-200:]


@pytest.mark.parametrize("name", ["checkpoint.npz", "checkpoint.npz.draws"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-40], flip])
def test_a_damaged_checkpoint_is_refused_and_kept(name, damage, saved):
    file = saved.with_name(name)
    file.write_bytes(damage(file.read_bytes()))
    before = contents(saved.parent)
    with pytest.raises(TorchrothError, match=r"checkpoint\.npz.*damaged.*delete it"):
        run(checkpoint=saved)
    assert contents(saved.parent) == before


def test_lost_draws_other_formats_and_other_layouts_are_refused(saved, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint_files, "FORMAT", 1)
        with pytest.raises(TorchrothError, match="has format 3"):
            run(checkpoint=saved)
    with monkeypatch.context() as patch:
        landmarks = checkpoint._landmarks
        patch.setattr(checkpoint, "_landmarks", lambda problem: landmarks(problem) + 1)
        with pytest.raises(TorchrothError, match="another version"):
            run(checkpoint=saved)
    os.remove(f"{saved}.draws")
    with pytest.raises(TorchrothError, match="draws cannot be read"):
        run(checkpoint=saved)


@pytest.mark.parametrize(("room_again", "sweeps"), [(None, 6), (9, TOTAL)])
def test_a_full_disk_loses_nothing(room_again, sweeps, path, whole, monkeypatch, caplog):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "full")

    with (
        during_sweep(6, lambda: monkeypatch.setattr(np, "savez", full)),
        during_sweep(room_again, monkeypatch.undo),
    ):
        assert run(checkpoint=path).posterior.identical(whole.posterior)
    monkeypatch.undo()
    (warning,) = (r.message for r in caplog.records if r.levelno == logging.WARNING)
    assert "checkpoint.npz: cannot be written (No space left on device)" in warning
    assert_resumes(path, sweeps, whole)


@pytest.mark.parametrize(
    "view",
    [lambda x: x.mT, lambda x: x[1:, :, 2], lambda x: x[:1].expand(5, 3, 4), lambda x: x[:0]],
)
def test_tensors_come_back_as_they_lay_in_memory(view):
    tensor = view(torch.arange(24.0).view(2, 3, 4))
    layout = np.array([tensor.storage_offset(), *tensor.stride()])
    back = checkpoint._laid_out(tensor.numpy().copy(), layout, tensor.device)
    assert back.equal(tensor) and back.stride() == tensor.stride()


def test_cuda_runs_use_deterministic_algorithms_and_only_while_they_last(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":16:8")
    with reproducible(torch.device("cuda")):
        assert torch.are_deterministic_algorithms_enabled()
    assert not torch.are_deterministic_algorithms_enabled()
