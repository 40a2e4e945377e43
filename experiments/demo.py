"""A first look: gaps filled from a population, two groups compared, and coins found in a picture.

The cells are simulated. The photograph ships with scikit-image. It is of Greek coins from Pompeii,
from the Brooklyn Museum's collection, and has no known copyright restrictions.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from omegaconf import DictConfig, OmegaConf
from skimage import data

from torchroth._util.files import atomic
from torchroth.cli.config import switch
from torchroth.cli.job import fit_and_save
from torchroth.experiments.demo_figure import draw_demo
from torchroth.result import load

QUICK = {"sampler": {"chains": 2, "warmup": 4, "draws": 8}}
GROUPS = ("control", "treated")
VERTICES = 80
GAP = 22  # vertices
BROKEN = (5, 30)  # the first missing vertex, for the first cells of each group


def run(cfg: DictConfig, output: Path) -> None:
    picture, count = data.coins(), 20
    if cfg.experiment.quick:
        picture, count = picture[90:160, :240], 4
        cfg = DictConfig(OmegaConf.merge(cfg, QUICK))
    cells = simulated_cells(count, cfg.seed)
    print("Coins in a photograph, found with no clicks:")
    fit_and_save({"coins": picture}, cfg, output)
    print("\nSimulated cells in two groups, some with an arc missing:")
    fit_and_save(cells.query("seen").drop(columns="seen"), cfg, output / "cells")
    if switch(cfg, "report"):
        figure = draw_demo(load(output), load(output / "cells"), cells.query("~seen"))
        with atomic(output / "demo.png") as temporary:
            figure.savefig(temporary, format="png", dpi=110)
        print(f"\nBoth are drawn in {output / 'demo.png'}")


def simulated_cells(count: int, seed: int) -> pd.DataFrame:
    """`count` lobed cells of each group, in any pose. Treated ones have one lobe longer."""
    random, cells = np.random.default_rng(seed), []
    t = np.linspace(0, 2 * np.pi, VERTICES, endpoint=False)
    for group in GROUPS:
        for number in range(count):
            radius = 1 + 0.2 * np.cos(2 * t) + 0.17 * np.cos(3 * t + 1) + 0.07 * np.sin(5 * t)
            radius += (group == "treated") * 0.2 * np.exp(-12 * (t - 1.8) ** 2)
            for k in range(2, 9):
                radius += random.normal(0, 0.06 / k, 2) @ [np.cos(k * t), np.sin(k * t)]
            radius += random.normal(0, 0.006, VERTICES)
            z = random.normal(20, 1.5) * radius * np.exp(1j * (t + random.uniform(0, 2 * np.pi)))
            seen = np.ones(VERTICES, bool)
            if number < len(BROKEN):
                seen[BROKEN[number] :][:GAP] = False
            labels = {"shape": f"{group} {number + 1}", "group": group}
            cells.append(pd.DataFrame({**labels, "x": z.real, "y": z.imag, "seen": seen}))
    return pd.concat(cells, ignore_index=True)
