"""Bayesian modelling of closed 2D shapes.

Names load on first use, so that `import torchroth.nn` brings in torch and little else.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchroth.analysis.population import Population
    from torchroth.data.batch import Cloud, PointBatch
    from torchroth.data.read import read
    from torchroth.errors import FitWarning, TorchrothError
    from torchroth.fitting import fit
    from torchroth.imaging.settings import ImageSettings
    from torchroth.model.process import ShapeProcess
    from torchroth.output.netcdf import load
    from torchroth.result import Result
    from torchroth.settings import Model, Sampler

_HOMES = {
    "Cloud": "data.batch",
    "FitWarning": "errors",
    "ImageSettings": "imaging.settings",
    "Model": "settings",
    "PointBatch": "data.batch",
    "Population": "analysis.population",
    "Result": "result",
    "Sampler": "settings",
    "ShapeProcess": "model.process",
    "TorchrothError": "errors",
    "fit": "fitting",
    "load": "output.netcdf",
    "read": "data.read",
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
