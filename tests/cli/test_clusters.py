import resource
import signal
from pathlib import Path

import pandas as pd
import pytest
from hydra import compose, initialize_config_module
from inference.jobs import clouds, during_sweep, send

import torchroth
from torchroth.cli.command import main
from torchroth.cli.resuming import UNFINISHED, checkpoint_for

SHORT = ["shapes.csv", "model.degrees=[1,4]", "report=false", "progress=false", "device=cpu"]
SHORT += ["sampler.chains=1", "sampler.warmup=2", "sampler.draws=4"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [(cloud.name, *point) for cloud in clouds(2).clouds for point in cloud.points]
    pd.DataFrame(rows, columns=["shape", "x", "y"]).to_csv("shapes.csv", index=False)


def interrupt(*arguments):
    with during_sweep(3, send(signal.SIGINT)), pytest.raises(SystemExit, match="130"):
        main([*SHORT, *arguments])


def sweeps_made(*arguments):
    with during_sweep(None, None) as made:
        main([*SHORT, *arguments])
    return made


@pytest.mark.parametrize("arguments", [[], ["output=run"], ["output=run", "overwrite=true"]])
def test_the_same_command_resumes_and_then_tidies_up(arguments, capsys):
    interrupt(*arguments)
    assert sweeps_made(*arguments) == [4, 5]
    assert "after 4 sweeps" in capsys.readouterr().err
    assert len(list(Path().rglob("curves.csv"))) == 1
    assert not list(Path().rglob("*.npz*")) and not UNFINISHED.exists()


def test_only_overwrite_replaces_another_runs_checkpoint(capsys):
    interrupt("output=run")
    with pytest.raises(SystemExit, match="1"):
        main([*SHORT, "output=run", "seed=1"])
    assert "seed was 0, not 1" in capsys.readouterr().err
    assert sweeps_made("output=run", "seed=1", "overwrite=true") == list(range(6))


def test_sampling_is_not_lost_when_the_disk_fills_under_the_results(capsys):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        # Room for the checkpoint, but not for posterior.nc.
        resource.setrlimit(resource.RLIMIT_FSIZE, (80_000, usual[1]))
        with pytest.raises(SystemExit, match="1"):
            main([*SHORT, "output=run"])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert "posterior.nc: cannot be written" in capsys.readouterr().err
    assert sweeps_made("output=run") == []
    assert len(torchroth.load("run").shapes) == 2


def test_twin_jobs_do_not_share_a_checkpoint():
    with checkpoint_for(Path("a"), "same") as first, checkpoint_for(Path("b"), "same") as second:
        assert first != second


def test_the_slurm_config_asks_for_a_gpu_and_requeues():
    submitit = pytest.importorskip("submitit")
    with initialize_config_module("torchroth.conf", version_base="1.3"):
        overrides = ["hydra/launcher=slurm_gpu", "hydra.launcher.partition=gpu"]
        launcher = compose("config", overrides, return_hydra_config=True).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher") and launcher.max_num_timeout > 0
    keys = ("partition", "gpus_per_node", "signal_delay_s", "additional_parameters")
    script = submitit.slurm.slurm._make_sbatch_string("", "logs", **{k: launcher[k] for k in keys})
    for option in ("partition=gpu", "gpus-per-node=1", "signal=USR2@120", "requeue"):
        assert f"#SBATCH --{option}\n" in script


PREEMPT = """
import contextlib, os, signal, sys
if "submitit.core._submit" in sys.orig_argv:
    with contextlib.suppress(FileExistsError):
        os.mkdir("only the first job, and only once")
        from inference import jobs
        preempted = jobs.during_sweep(3, jobs.send(signal.SIGUSR2))
        preempted.__enter__()
"""


def test_a_local_submitit_sweep_survives_preemption(tmp_path, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    Path("sitecustomize.py").write_text(PREEMPT)
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}:{Path(__file__).parents[1]}")
    alike = "sampler.checkpoint_seconds=1000,2000"
    main([*SHORT, "-m", alike, "output=sweep", "hydra/launcher=submitit_local"])
    logs = [file.read_text() for file in Path("sweep/.submitit").rglob("*.err")]
    assert sorted(log.count("after 4 sweeps") for log in logs) == [0, 1]
    assert Path("sweep/0/curves.csv").read_bytes() == Path("sweep/1/curves.csv").read_bytes()


def test_what_is_not_shared_is_refused_under_torchrun(monkeypatch, capsys):
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(SystemExit):
        main(["experiment=demo"])
    assert "one process" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("programs", "message"), [((), "srun was not found"), (("srun", "sbatch"), "invalid partition")]
)
def test_a_cluster_that_is_absent_or_refuses_gets_one_message(
    programs, message, tmp_path, monkeypatch, capsys
):
    for name in programs:
        (tmp_path / name).write_text(
            "#!/bin/sh\necho 'sbatch: error: invalid partition' >&2\nexit 1\n"
        )
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SystemExit, match="1"):
        main(["-m", "input=a.csv", f"output={tmp_path / 'out'}", "hydra/launcher=slurm_gpu"])
    assert message in capsys.readouterr().err.splitlines()[-1]
