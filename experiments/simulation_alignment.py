"""Are the poses and the central shape recovered from turned, scaled and shuffled copies?"""

from typing import Any, NamedTuple

import numpy as np

from torchroth.data.batch import PointBatch
from torchroth.experiments import groups_data as data
from torchroth.experiments.groups_settings import quiet_fit
from torchroth.experiments.simulation_data import evenly
from torchroth.experiments.simulation_scores import outline_of, score_central
from torchroth.result import Result
from torchroth.settings import Model

VARIATION = 0.02  # of the radius
POINTS = 100


class Case(NamedTuple):
    """`sizes` is the standard deviation of log size. A shape that is not `oriented` has no one
    true rotation."""

    outline: np.ndarray
    model: Model = Model()
    oriented: bool = True
    sizes: float = 0.3


CASES = {
    "asymmetric": Case(data.pear()),
    "near_circle": Case(data.disc(0.01 * np.cos(2 * data.ANGLES)), oriented=False),
    "star": Case(data.disc(0.3 * np.cos(5 * data.ANGLES)), oriented=False),
    "mirrored": Case(data.pear(), Model(mirror=True)),
    "kept_scale": Case(data.pear(), Model(scale="keep"), sizes=0.15),
}


class Copies(NamedTuple):
    """Each is the case's outline, varied, mirrored if it says so, then times its complex factor."""

    case: Case
    factors: np.ndarray
    mirrored: np.ndarray
    result: Result


def fit_copies(name: str, count: int, rng: np.random.Generator, **fitting: Any) -> Copies:
    case = CASES[name]
    factors = data.SIZE * np.exp(
        case.sizes * rng.normal(size=count) + 2j * np.pi * rng.random(count)
    )
    mirrored = case.model.mirror & (np.arange(count) % 2 == 1)
    clouds = []
    for i, (factor, flip) in enumerate(zip(factors, mirrored)):
        varied = case.outline + data.wobble(VARIATION, rng) * np.exp(1j * data.ANGLES)
        shift = 5 * data.SIZE * (rng.normal(size=2) @ [1, 1j])
        placed = shift + factor * (varied.conj() if flip else varied)
        clouds.append(data.observed(str(i), placed, rng, points=POINTS))
    result = quiet_fit(PointBatch(tuple(clouds)), model=case.model, **fitting)
    return Copies(case, factors, mirrored, result)


def score_copies(copies: Copies) -> dict[str, Any]:
    """Poses are judged up to what they all share: an angle, a factor and a handedness."""
    case, factors, mirrored, result = copies
    assert result.population is not None
    shapes, central, truth = result.shapes, result.population.central(), case.outline
    row: dict[str, Any] = {}
    if case.model.mirror:
        agree = ((shapes["mirrored"] > 0.5) == mirrored).mean()
        row["mirrored_right"] = max(agree, 1 - agree)
        truth = truth if agree > 0.5 else truth.conj()
    if case.oriented:
        # Turning the central shape one way turns its mirror image the other.
        turns = np.exp(1j * (np.radians(shapes["rotation"].to_numpy()) - np.angle(factors)))
        turns = np.where(mirrored, turns.conj(), turns)
        row["worst_rotation_degrees"] = np.abs(np.angle(turns / turns.mean(), deg=True)).max()
    radii = np.abs(factors) * evenly(truth).std()
    if case.model.scale == "keep":
        row["size_ratio"] = evenly(outline_of(central)).std() / radii.mean()
        new = result.population.sample(500) @ [1, 1j]
        row["size_spread_ratio"] = np.std([evenly(z).std() for z in new]) / radii.std(ddof=1)
    else:
        ratios = np.log(shapes["scale"].to_numpy() / radii)
        row["worst_scale_error"] = np.expm1(np.abs(ratios - ratios.mean()).max())
    scores = score_central(truth, central)
    del scores["target"]
    return scores | row | {"rhat": result.convergence["rhat"].get("central shape", np.nan)}
