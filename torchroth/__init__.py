"""Bayesian modelling of closed 2D shapes.

Names load on first use, so that `import torchroth.nn` brings in torch and little else.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchroth.analysis.population import Population
    from torchroth.data.batch import Cloud, PointBatch
    from torchroth.errors import FitWarning, TorchrothError
    from torchroth.fitting import fit
    from torchroth.process.shape_process import ShapeProcess
    from torchroth.readers.read import read
    from torchroth.result import Result, load
    from torchroth.settings import ImageSettings, Model, Sampler

_HOMES = {
    "Cloud": "data.batch",
    "FitWarning": "errors",
    "ImageSettings": "settings",
    "Model": "settings",
    "PointBatch": "data.batch",
    "Population": "analysis.population",
    "Result": "result",
    "Sampler": "settings",
    "ShapeProcess": "process.shape_process",
    "TorchrothError": "errors",
    "fit": "fitting",
    "load": "result",
    "read": "readers.read",
}
__all__ = [
    "Cloud",
    "FitWarning",
    "ImageSettings",
    "Model",
    "PointBatch",
    "Population",
    "Result",
    "Sampler",
    "ShapeProcess",
    "TorchrothError",
    "fit",
    "load",
    "read",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchroth' has no attribute {name!r}")
    return getattr(import_module(f"torchroth.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
