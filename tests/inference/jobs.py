"""Small fits for the tests of checkpoints and processes. As a script: `jobs.py JOB FOLDER`."""

import os
import signal
import sys
import warnings
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from torchroth import Cloud, FitWarning, Model, PointBatch, Sampler, TorchrothError, fit
from torchroth.cli.command import main
from torchroth.inference import driver

SHORT = Sampler(chains=2, warmup=4, draws=8, checkpoint_seconds=0)
LONG = Sampler(chains=24, warmup=25, draws=25)
SMALL = Model(degrees=(1, 4))


def clouds(count=5, points=40, seed=0):
    """Noisy trefoils of unlike sizes. The last is the only member of its group."""
    rng, made = np.random.default_rng(seed), []
    for i in range(count):
        t = rng.uniform(0, 2 * np.pi, points + i)
        z = (1 + i / 4) * np.exp(1j * t) * (1 + rng.normal(0.15, 0.03) * np.cos(3 * t))
        xy = np.column_stack([z.real, z.imag]) + rng.normal(0, 0.03, (len(t), 2))
        made.append(Cloud(f"s{i}", xy, group="b" if i == count - 1 else "a"))
    return PointBatch(tuple(made))


def run(batch=None, model=SMALL, sampler=SHORT, device="cpu", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return fit(batch or clouds(), model=model, sampler=sampler, device=device, **options)


@contextmanager
def during_sweep(number, action):
    """Call `action` as that sweep starts. Yields the numbers of all the sweeps that are made."""
    advance, made = driver.advance, []

    def hooked(run, *rest):
        if run.sweeps == number:
            action()
        advance(run, *rest)
        made.append(run.sweeps - 1)

    with mock.patch.object(driver, "advance", hooked):
        yield made


def send(number):
    return lambda: signal.raise_signal(number)


def killed_while_saving(folder):
    """The new draws are on disk, and the file that counts them is not."""
    with during_sweep(8, mock.patch.object(np, "savez", lambda *_, **__: send(9)()).start):
        run(checkpoint=folder / "checkpoint.npz")


def terminated(folder):
    with during_sweep(2, send(signal.SIGTERM)):
        run(sampler=replace(SHORT, checkpoint_seconds=1e9), checkpoint=folder / "checkpoint.npz")


def second_dies(folder):
    with during_sweep(7 if os.environ["RANK"] == "1" else None, send(signal.SIGKILL)):
        run(checkpoint=folder / "checkpoint.npz", distributed=True)


def scenarios(folder):
    """All that two processes are tested on, in one job because starting them is slow."""
    rank = int(os.environ["RANK"])

    def keep(name, *arguments, **options):
        try:
            result = run(*arguments, distributed=True, **options)
        except TorchrothError as error:
            (folder / f"{name}{rank}.txt").write_text(str(error))
        else:
            result.posterior.to_netcdf(folder / f"{name}{rank}.nc", engine="h5netcdf")

    keep("whole")
    with during_sweep(None, None) as made:
        # Only the first process need see the file.
        keep("resumed", checkpoint=folder / ("checkpoint.npz" if rank == 0 else "elsewhere.npz"))
    (folder / f"sweeps{rank}.txt").write_text(str(made[0]))

    def stop(*_):
        raise TorchrothError("signalled")

    signal.signal(signal.SIGUSR2, stop)
    rare = {"sampler": replace(SHORT, checkpoint_seconds=1e9), "checkpoint": folder / "usr2.npz"}
    with during_sweep(5 if rank == 1 else None, send(signal.SIGUSR2)):
        keep("signalled", **rare)
    keep("after_signal", **rare)

    keep("population", sampler=LONG)
    keep("shared_noise", model=replace(SMALL, kind="independent", noise="shared"))
    keep("quick", sampler="map")
    keep("lone", clouds(1), checkpoint=folder / "lone.npz")
    keep("unlike", clouds(seed=rank))
    keep("changed", seed=1, checkpoint=folder / "checkpoint.npz")

    table, output = folder / f"points{rank}.csv", folder / f"command{rank}"
    rows = [f"{cloud.name},{x},{y}" for cloud in clouds(2).clouds for x, y in cloud.points]
    table.write_text("\n".join(["shape,x,y", *rows]))
    short = ["model.degrees=[1,4]", "sampler.warmup=0", "sampler.draws=4", "report=false"]
    main([str(table), f"output={output}", "device=cpu", *short])


if __name__ == "__main__":
    try:
        globals()[sys.argv[1]](Path(sys.argv[2]))
    except TorchrothError as error:
        sys.exit(str(error))
