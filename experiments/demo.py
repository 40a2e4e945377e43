"""Fit the coins in a photograph that ships with scikit-image, with no clicks and no tuning.

The photograph is of Greek coins from Pompeii, from the Brooklyn Museum's collection, and has no
known copyright restrictions.
"""

from pathlib import Path

from omegaconf import DictConfig, OmegaConf
from skimage import data

from torchroth.cli.job import fit_and_save

QUICK = {"sampler": {"chains": 2, "warmup": 4, "draws": 8}}


def run(cfg: DictConfig, output: Path) -> None:
    picture = data.coins()
    if cfg.experiment.quick:
        picture, cfg = picture[90:160, :240], DictConfig(OmegaConf.merge(cfg, QUICK))
    fit_and_save({"coins": picture}, cfg, output)
