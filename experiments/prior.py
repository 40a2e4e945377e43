"""A sheet of shapes drawn from the priors in force."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

from torchroth import geometry
from torchroth._util.linalg import as_complex, as_real
from torchroth.analysis.bands import trace
from torchroth.cli.config import fit_arguments
from torchroth.errors import TorchrothError
from torchroth.inference.randomness import Random
from torchroth.inference.setup.process import with_process_read
from torchroth.model.levels import degrees_up_to, levels_of
from torchroth.model.noncentred import noncentred
from torchroth.model.population import PopulationModel
from torchroth.model.priors import level_scales, log_asymmetry, log_errors, log_moments
from torchroth.model.symmetry import asymmetric_parts
from torchroth.output.figures import drawing
from torchroth.process.stored import load_process
from torchroth.settings import Model, check_seed

TRIES, MEMBERS, POINTS = 60, 8, 60


def run(cfg: DictConfig, output: Path) -> None:
    """Write `prior.png`."""
    model, count = with_process_read(fit_arguments(cfg)["model"]), cfg.experiment.columns
    check_seed(cfg.seed)
    if not isinstance(count, int) or not 1 <= count <= 30:
        raise TorchrothError(
            f"experiment.columns must be a whole number from 1 to 30, not {count!r}"
        )
    rows, random = {}, Random(cfg.seed)
    if model.priors.process is None:
        lone = lone_curves(model, count, random)
        rows[f"Lone shapes: each is the one of {TRIES} draws whose speed is most even"] = lone[
            :, None
        ]
        rows["Populations about those shapes"] = torch.stack(
            [member_curves(z, model, random, MEMBERS) for z in lone]
        )
    else:
        process = load_process(model.priors.process)
        control = process.sample((count, MEMBERS), generator=random.generator)
        curves = torch.view_as_complex(geometry.to_fourier(control).contiguous())
        rows |= {"Draws of priors.process": curves[:, :1], f"{MEMBERS} draws together": curves}
        lone = curves[:, 0]
    figure = Figure(figsize=(1.6 * count + 1, 5.6), layout="constrained")
    *parts, last = np.ravel(figure.subfigures(3))  # type: ignore[arg-type]
    for part, (title, curves) in zip(parts, rows.items()):
        part.suptitle(title, fontsize=10)
        for axes, own in zip(part.subplots(1, count, squeeze=False)[0], curves):
            drawing.draw_outlines(axes, torch.view_as_real(trace(own)).numpy(), drawing.CURVE, 0.9)
            drawing.as_outline_panel(axes, False)
    last.suptitle("Clouds of the first row, with noise from its prior", fontsize=10)
    log_noise = noncentred(log_errors(*log_moments(model.priors.noise)))
    for axes, curve in zip(last.subplots(1, count, squeeze=False)[0], lone):
        noise = np.hypot(float(log_noise(random.normal(())).exp()), model.priors.noise_floor)
        points = trace(curve, POINTS) + noise * curve[1:].norm() * random.complex_normal((POINTS,))
        axes.plot(points.real, points.imag, ".", ms=2.5, color=drawing.POINTS)
        drawing.as_outline_panel(axes, False)
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "prior.png", dpi=100)


def lone_curves(model: Model, count: int, random: Random) -> Tensor:
    """A fit ties t to arc length, which cannot be drawn from. Picking even draws stands in."""
    levels, size = levels_of(model.degrees or degrees_up_to(32)), (count, 1)
    log_scales = noncentred(level_scales(model.priors, levels.degrees))
    scales = log_scales(random.normal((*size, len(levels))))
    sds = levels.each((2 * scales).exp() @ levels.spectra).sqrt().repeat_interleave(2, -1)
    if model.symmetry:
        share = noncentred(log_asymmetry(model.priors))(random.normal((*size, 1))).exp()
        sds = sds * share.where(asymmetric_parts(levels.harmonics, model.symmetry), 1.0)
    curves = as_complex(sds * random.normal((count, TRIES, sds.shape[-1])))
    velocity = trace(curves, derivative=1)
    turns = (velocity.roll(1, -1) / velocity).angle().sum(-1) / (2 * torch.pi)
    unevenness = velocity.abs().log().var(-1) + (turns - 1).abs()
    chosen = curves[torch.arange(count), unevenness.argmin(-1)]
    return chosen / chosen.norm(dim=-1, keepdim=True)


def member_curves(central: Tensor, model: Model, random: Random, count: int) -> Tensor:
    degrees = model.degrees or degrees_up_to(32)
    population = PopulationModel(degrees, central, 1 + central.abs(), model.priors)
    scales = population.hyperparameters(random.normal((population.hyper_size,)))[:2]
    coordinates = as_real(central) @ population.basis
    covariance = population.process_covariance(population.orientation(coordinates), *scales)
    noise = random.normal((count, population.dimension))
    return as_complex(population.curves(coordinates + noise @ torch.linalg.cholesky(covariance).T))
