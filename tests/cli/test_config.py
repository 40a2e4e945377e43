import inspect
import subprocess
import sys
from importlib.resources import files
from importlib.util import find_spec

import pytest
from hydra import compose, initialize_config_module

import torchroth
from torchroth import ImageSettings, Model, Sampler
from torchroth.cli.arguments import for_hydra
from torchroth.cli.config import fit_arguments, plain, read_arguments

OPTIONS = [
    (group, file.name.removesuffix(".yaml"))
    for group in ("model", "sampler", "experiment", "hydra/launcher")
    for file in sorted(files("torchroth.conf").joinpath(group).iterdir(), key=str)
    if file.name.endswith(".yaml")
]
PATHS = [
    *("my cells (2).tif", "a,b [x] {y}.csv", "é细胞.csv", "007", "null", "true", "~backup.csv"),
    *('it\'s "so".csv', "dose=5.csv", "${seed}.csv", r"a\${b}", "back\\", "-dash.csv", "[a]"),
]


def composed(*arguments):
    with initialize_config_module("torchroth.conf", version_base="1.3"):
        return compose("config", for_hydra(arguments), return_hydra_config=True)


@pytest.mark.parametrize(("group", "option"), OPTIONS)
def test_every_config_composes(group, option):
    cfg = composed(f"{group}={option}")
    assert cfg.hydra.runtime.choices[group] == option
    if group == "experiment":
        assert find_spec(f"torchroth.experiments.{cfg.experiment.name}")
    elif group != "hydra/launcher":
        assert fit_arguments(cfg)[group] == {"model": Model, "sampler": Sampler}[group](option)


def test_the_defaults_are_the_librarys():
    cfg = composed("input=a")
    reading = {k: p.default for k, p in inspect.signature(torchroth.read).parameters.items()}
    del reading["source"], reading["device"]
    assert read_arguments(cfg) == reading | {"image": ImageSettings()}
    fitting = inspect.signature(torchroth.fit).parameters
    assert (cfg.model.kind, cfg.sampler.kind, cfg.seed, cfg.device) == tuple(
        fitting[key].default for key in ("model", "sampler", "seed", "device")
    )


def test_values_reach_the_library():
    cfg = composed("model.degrees=[1,4]", "columns.x=u", "pixel_size=[1,2]", "image.radius=9")
    assert fit_arguments(cfg)["model"].degrees == (1, 4)
    reading = read_arguments(cfg)
    assert (reading["columns"], reading["pixel_size"]) == ({"x": "u"}, [1, 2])
    assert reading["image"].radius == 9


@pytest.mark.parametrize("path", PATHS)
def test_a_path_needs_no_quoting(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / path).touch()
    cfg = composed(path, f"centres={path}", f"landmarks={path}")
    assert (cfg.input, cfg.centres, cfg.landmarks) == (path, path, path)


def test_a_shells_glob_becomes_a_list(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in PATHS[:2]:
        (tmp_path / name).touch()
    assert plain(composed(*PATHS[:2], "seed=1"), "input") == PATHS[:2]


def test_commas_split_paths_only_in_a_sweep():
    assert composed("output=run é,${seed}").output == "run é,0"
    assert for_hydra(["input=é.tif,b (2).tif", "-m"]) == ["-m", "input='é.tif','b (2).tif'"]
    assert for_hydra(["-m", "input='a,b',c"]) == ["-m", "input='a,b',c"]
    assert for_hydra(["a,b.csv", "-m", "seed=0,1"]) == ["-m", "input='a,b.csv'", "seed=0,1"]
    assert for_hydra(["a.csv", "--cfg", "job"]) == ["input='a.csv'", "--cfg", "job"]


def test_help_opens_with_examples_and_loads_nothing_heavy(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "torchroth", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=True)
    assert done.stdout.index("Examples") < done.stdout.index("Main keys") < 600
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "hydra" in imported and not {"torch", "pandas", "matplotlib"} & imported
    assert not list(tmp_path.iterdir())


def test_a_composed_group_can_be_passed_to_its_class():
    with initialize_config_module("torchroth.conf", version_base="1.3"):
        cfg = compose("config", ["model.symmetry.radial=3", "priors.noise=[0.1,1]"])
    assert Model(**cfg.model, priors=cfg.priors) == Model(
        symmetry={"radial": 3}, priors={"noise": (0.1, 1)}
    )
