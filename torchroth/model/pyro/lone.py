"""The sites of shapes that stand alone."""

import pyro
import pyro.distributions as dist
from torch import Tensor

from torchroth._util.linalg import as_complex
from torchroth.model.pyro.hierarchy import CurveSite, DataSites


def lone_sites() -> CurveSite:
    """They share nothing."""
    return _lone_curve


def _lone_curve(prefix: str, sites: DataSites, hyper: Tensor) -> Tensor:
    normal = dist.Normal(0.0, sites.lone_variances(hyper).sqrt()).to_event(1)
    return as_complex(pyro.sample(prefix + "curve", normal))
