"""What is recorded of a release. It runs under every release, so uses only public names."""

import dataclasses
import inspect
import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

import torchroth

FIXTURES = Path(__file__).parent
RELEASES = ("release1", "release2")
PUBLIC_MODULES = ("torchroth", "torchroth.geometry", "torchroth.nn", "torchroth.nn.pyro")
DOCUMENTED = (
    "torchroth.inference.pyro_kernel:GibbsKernel",
    "torchroth.model.simulate:draw_prior",
)


def cases(first="", second=""):
    """The full names of these cases of release 1 and of release 2."""
    pairs = zip(RELEASES, (first, second))
    return [f"{release}/{name}" for release, names in pairs for name in names.split()]


def pinned(release):
    return json.loads((FIXTURES / release / "interface.json").read_text())


def call(folder, checkpoint=None, **sampler):
    """The fit that the folder's case.json describes."""
    case = json.loads((folder / "case.json").read_text())
    model = case["model"]
    if checkpoint:
        (folder / checkpoint).mkdir(exist_ok=True)
    return torchroth.fit(
        torchroth.read(folder / case["input"], **case["read"]),
        model=torchroth.Model(**model) if isinstance(model, dict) else model,
        sampler=torchroth.Sampler(**case["sampler"], **sampler),
        device="cpu",
        checkpoint=checkpoint and folder / checkpoint / "checkpoint.npz",
    )


def flat(values):
    """Arrays by name, with a table's columns as `name/column`."""
    arrays = {}
    for name, value in values.items():
        if isinstance(value, pd.DataFrame):
            arrays |= flat({f"{name}/{key}": column for key, column in value.items()})
        else:
            array = np.asarray(value)
            arrays[name] = array.astype(str) if array.dtype == object else array
    return arrays


def derived(population):
    """What each of a population's methods gives. Random outlines are summed up by their areas."""
    modes = population.modes(2)
    values = {
        "groups": population.groups,
        "degrees": population.degrees,
        "aligned": population.aligned(),
        "variation": population.variation(),
        "modes.variance": modes.variance,
        "modes.scores": modes.scores,
        "modes.mean": modes.mean,
        "modes.directions": modes.directions,
    }
    for group in (None, population.groups[-1]):
        mean, covariance = population.gaussian(group)
        areas = shapely.area(shapely.polygons(population.sample(2000, group)))
        values |= {
            f"central.{group}": population.central(group),
            f"quantiles.{group}": population.quantiles((0.1, 0.5, 0.9), group),
            f"gaussian.{group}.mean": mean.numpy(),
            f"gaussian.{group}.covariance": covariance.numpy(),
            f"sample.{group}.area": np.quantile(areas, [0.25, 0.5, 0.75]),
        }
    if len(population.groups) > 1:
        comparison = population.compare(*population.groups)
        values |= {"compare.boundary": comparison.boundary, "compare.measures": comparison.measures}
    for name in getattr(population, "covariates", ()):
        values[f"effect.{name}"] = population.effect(name).boundary
    return flat(values)


def columns_written(folder):
    """The folder's files, with the columns of those that are tables."""
    return {
        path.relative_to(folder).as_posix(): (
            list(pd.read_csv(path, nrows=0)) if path.suffix == ".csv" else []
        )
        for path in sorted(folder.rglob("*.*"))
    }


def command_keys():
    """The command's keys by default and under each option of its groups."""

    def dotted(node, prefix=""):
        for key, value in node.items():
            yield from (
                dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]
            )

    root = Path(import_module("torchroth.conf").__file__).parent
    options = [f"{path.parent.name}={path.stem}" for path in sorted(root.glob("*/*.yaml"))]
    with initialize_config_module("torchroth.conf", version_base="1.3"):
        found = {
            option: list(dotted(OmegaConf.to_container(compose("config", option.split()))))
            for option in ["", *options]
        }
    common = found.pop("")
    return {"": common} | {k: [key for key in v if key not in common] for k, v in found.items()}


def arguments(function):
    """Names in order: `*name` if it must be given by keyword, and `name=` if it has a default."""
    return [
        "*" * (each.kind == each.KEYWORD_ONLY) + name + "=" * (each.default is not each.empty)
        for name, each in inspect.signature(function).parameters.items()
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def public_api():
    """The arguments of each public name, method and dataclass; None for what takes none."""
    paths, api = list(DOCUMENTED), {}
    for name in PUBLIC_MODULES:
        module = import_module(name)
        own = [k for k, v in vars(module).items() if getattr(v, "__module__", None) == name]
        paths += [f"{name}:{key}" for key in getattr(module, "__all__", own) if key[0] != "_"]
    for path in paths:
        module, name = path.split(":")
        value = getattr(import_module(module), name)
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        api[path] = arguments(value) if callable(value) and not is_error else None
        if inspect.isclass(value):
            api |= {f"{path}.{key}": each for key, each in _members(value).items()}
    return api


def _members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchroth")]
    names = {key for base in ours for key in vars(base) if key[0] != "_"}
    if dataclasses.is_dataclass(cls):
        names -= {field.name for field in dataclasses.fields(cls)}  # they are among its arguments
    members = {key: getattr(cls, key) for key in sorted(names)}
    return {key: arguments(each) if callable(each) else None for key, each in members.items()}
