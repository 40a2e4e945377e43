"""Case study: budding yeast in phase contrast or bright field, beside scikit-image."""

from pathlib import Path

from omegaconf import DictConfig

from torchroth.experiments.cells_study import compare


def run(cfg: DictConfig, output: Path) -> None:
    """Write the comparison, and each picture's full result with its central shape and modes."""
    for specimen in compare(cfg, output):
        if "clicks" in specimen.fits:
            specimen.fits["clicks"].save(output / specimen.name, report=cfg.report, overwrite=True)
