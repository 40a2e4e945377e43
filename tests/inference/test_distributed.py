import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from inference import jobs
from scipy import stats

from torchroth import Model, Sampler, TorchrothError
from torchroth.inference.draws import agreed
from torchroth.inference.driver import sample
from torchroth.inference.randomness import Random
from torchroth.inference.run import begin
from torchroth.inference.runtime import processes
from torchroth.inference.runtime.processes import ProcessGroup
from torchroth.inference.setup.planning import make_plan

LOOPBACK = "127.0.0.1"
CPU = torch.device("cpu")


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return str(probe.getsockname()[1])


@pytest.fixture(scope="module")
def environment():
    interface = "lo0" if sys.platform == "darwin" else "lo"
    return os.environ | {"GLOO_SOCKET_IFNAME": interface, "OMP_NUM_THREADS": "1"}


@pytest.fixture(scope="module")
def crash(tmp_path_factory, environment):
    """Two processes, one of which dies. No torchrun stops the other, as on another node."""
    folder = tmp_path_factory.mktemp("processes")
    meeting = {"MASTER_ADDR": LOOPBACK, "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    command = [sys.executable, jobs.__file__, "second_dies", folder]
    workers = [
        subprocess.Popen(command, env=environment | meeting | {"RANK": r}, stderr=subprocess.PIPE)
        for r in "01"
    ]
    try:
        # Less than SWEEP_TIMEOUT, so the survivor has to notice for itself.
        return folder, [(w.communicate(timeout=240)[1].decode(), w.returncode) for w in workers]
    finally:
        for worker in workers:
            worker.kill()


@pytest.fixture(scope="module")
def outcome(crash, environment):
    """What both processes got from a scenario: the same posterior, or the same message."""
    folder = crash[0]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += [f"--master-addr={LOOPBACK}", f"--local-addr={LOOPBACK}"]
    torchrun += [f"--master-port={free_port()}", jobs.__file__, "scenarios", folder]
    subprocess.run(torchrun, env=environment, check=True, timeout=900)

    def read(name):
        if (folder / f"{name}0.txt").exists():
            first, second = ((folder / f"{name}{rank}.txt").read_text() for rank in "01")
            assert first == second
        else:
            first, second = (xr.load_dataset(folder / f"{name}{rank}.nc") for rank in "01")
            assert first.identical(second)
        return first

    return read


def test_the_job_fails_when_a_worker_dies(crash):
    (message, status), (_, killed) = crash[1]
    assert (status, killed) == (1, -signal.SIGKILL)
    assert "lost contact" in message and "Traceback" not in message


def test_it_then_resumes_to_the_same_numbers(outcome):
    assert outcome("sweeps") == "7"
    assert outcome("resumed").identical(outcome("whole"))


def test_a_signal_to_one_process_saves_and_stops_both(outcome):
    assert outcome("signalled") == "signalled"
    assert outcome("after_signal").identical(outcome("whole"))


def test_two_processes_agree_with_one_within_monte_carlo_error(outcome):
    two, one = outcome("population"), jobs.run(sampler=jobs.LONG).posterior
    assert not np.array_equal(two["area"], one["area"])
    for name in ("area", "perimeter", "noise", "offset", "boundary_variance"):
        both = [each[name].values for each in (one, two)]
        # Offsets are from each fit's own mean, so it is their size that tells.
        both = [abs(draws) if name == "offset" else np.log(draws) for draws in both]
        centre = np.concatenate(both).mean((0, 1))
        for moment in (1, 2):
            # Chains are independent however slowly they mix, so they give the error.
            chains = [((draws - centre) ** moment).mean(1) for draws in both]
            assert stats.ttest_ind(*chains).pvalue.min() > 0.01 / chains[0][0].size / 12, name


class Unvarying(Random):
    """Gives a shape the same numbers in whichever process it is."""

    def normal(self, shape, dtype=torch.float64):
        return torch.full(tuple(shape), 0.3, dtype=dtype)

    def uniform(self, shape, dtype=torch.float64):
        return torch.full(tuple(shape), 0.4, dtype=dtype)

    def gamma(self, shape, rate):
        return shape / rate


def test_every_move_of_the_population_sums_over_all_the_processes():
    plan = make_plan(jobs.clouds(), jobs.SMALL, CPU).laid_out(CPU, 2)
    parts, barrier = [None, None], threading.Barrier(2, timeout=30)

    class Threads(ProcessGroup):
        def total(self, part):
            parts[self.rank] = part
            barrier.wait()
            summed = parts[0] + parts[1]
            barrier.wait()
            return summed

    def draws(plan, peers):
        sampler = Sampler("gibbs", 2, 2, 4)
        kernel, *rest = plan.build(sampler, 0, CPU, peers)
        streams = (Unvarying(0),) * len(kernel.streams)
        return sample(replace(kernel, streams=streams, common=Random(1)), *rest, sampler)

    with ThreadPoolExecutor(2) as pool:
        two = list(pool.map(draws, [plan] * 2, [Threads(0, 2), Threads(1, 2)]))
    one = draws(replace(plan, owners=[0] * len(plan.owners)), ProcessGroup())
    own = {name: torch.cat([share.own[name] for share in two], 2) for name in one.own}
    both = own, agreed([share.shared for share in two])
    torch.testing.assert_close(both, (one.own, one.shared), rtol=1e-3, atol=1e-4)


def test_shared_noise_is_one_value_across_processes(outcome):
    noise = outcome("shared_noise")["noise"].values
    np.testing.assert_allclose(noise / noise[..., :1], 1, rtol=1e-5)


def test_the_quick_mode_is_shared_too(outcome):
    areas = [p["area"].mean("draw") for p in (outcome("quick"), jobs.run(sampler="map").posterior)]
    np.testing.assert_allclose(*areas, rtol=0.03)


def test_spare_processes_wait_and_get_the_result(outcome):
    assert outcome("lone").equals(jobs.run(jobs.clouds(1)).posterior)


def test_every_process_hears_of_an_error(outcome):
    assert "Processes 0 and 1 differ in: input" in outcome("unlike")
    assert "seed was 0, not 1" in outcome("changed")


def test_only_the_first_process_of_the_command_writes(outcome, crash):
    assert len(pd.read_csv(crash[0] / "command0" / "shapes.csv")) == 2
    assert not list(crash[0].glob("command1/*"))


def test_shares_of_unlike_degrees_keep_the_same_draws():
    plan = make_plan(jobs.clouds(2), Model("independent", degrees=(1, 4, 16)), CPU).laid_out(CPU, 3)
    assert (plan.processes, sorted(plan.buckets)) == (2, [[0], [1]])
    plan.members[0] = replace(plan.members[0], degrees=(1, 2))
    sampler, sizes = Sampler(draws=4000, memory_mb=1), set()
    for rank in range(2):
        kernel, start, recorder = plan.build(sampler, 0, CPU, ProcessGroup(rank, 2))
        sizes.add((recorder, begin(start, kernel, recorder, sampler).own.slots))
    assert len(sizes) == 1 and sizes.pop()[1] < 4000


def test_populations_that_drift_apart_are_not_merged():
    with pytest.raises(TorchrothError, match="disagree"):
        agreed([{"central": torch.ones(3)}, {"central": torch.zeros(3)}])


def test_each_process_takes_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    for name, value in {"RANK": "7", "WORLD_SIZE": "8", "LOCAL_RANK": "3"}.items():
        monkeypatch.setenv(name, value)
    assert processes.own_device("cuda") == torch.device("cuda:3")
    assert processes.own_device("cuda:1") == torch.device("cuda:1")
    assert processes.own_device("cpu") == CPU
