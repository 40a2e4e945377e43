"""Hydra configuration groups.

The keys and defaults under `model`, `priors`, `sampler` and `image` come from the dataclasses that
`fit` and `read` take. Hydra imports this package to find its files, and so always has them.
"""

import os
from dataclasses import asdict

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from torchroth.settings import ImageSettings, Model, Sampler


def _folder(chosen: object, otherwise: str) -> str:
    return otherwise if chosen in (None, "") else os.path.expanduser(str(chosen))


OmegaConf.register_new_resolver("torchroth.folder", _folder, replace=True)
_MODEL = asdict(Model()) | {"symmetry": {"mirror": False, "radial": 1}}
_GROUPS = {"priors": _MODEL.pop("priors"), "model": _MODEL, "sampler": asdict(Sampler())}
ConfigStore.instance().store("library_defaults", _GROUPS | {"image": asdict(ImageSettings())})
