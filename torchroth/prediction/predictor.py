"""New shapes against a fitted population, which stays as it is."""

import warnings
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchroth._util.devices import reproducible, resolve_device
from torchroth._util.text import input_headings, listing
from torchroth.analysis.bands import OUTLINE_POINTS
from torchroth.analysis.members import (
    in_parts,
    lay_draws_on,
    matched_draws,
    unposed_outlines,
    unthinned,
)
from torchroth.analysis.modes import Modes, score_table
from torchroth.analysis.record import FitRecord
from torchroth.analysis.summary import summarise
from torchroth.data.batch import NO_GROUP
from torchroth.data.digest import run_identity
from torchroth.errors import FitWarning, TorchrothError
from torchroth.inference.driver import sample
from torchroth.inference.setup.plan import Plan
from torchroth.prediction.classifier import Classifier
from torchroth.prediction.conditioning import join_population
from torchroth.prediction.holdout import rough_plan
from torchroth.prediction.validation import CrossValidation, cross_validate
from torchroth.readers.read import read
from torchroth.settings import Model, Sampler, check_seed

OTHER_UNITS = 3.0  # how far outside the stored range of sizes the median new size may lie
SCORED_MODES = 3
SCORE_DRAWS = 64


class Predictor:
    """Keeps what is learned of a stored result from one batch of new shapes to the next."""

    def __init__(self, stored: FitRecord) -> None:
        if stored.population is None:
            raise TorchrothError(
                "This result holds no population to set shapes against. Only a fit of "
                "several shapes with model=population has one."
            )
        self._population, self._posterior = stored.population, unthinned(stored.posterior)
        self._model = Model(**stored.settings["model"])
        self._classifier = Classifier(stored.posterior, stored.batch, self._model)
        self._run = run_identity(stored.batch, stored.settings)[:16]

    def settings(self, sampler: Sampler, seed: int) -> dict[str, Any]:
        described = {"model": asdict(self._model), "sampler": asdict(sampler)}
        return described | {"seed": seed, "population_run": self._run}

    def classify(self, source: Any) -> pd.DataFrame:
        batch = read(source)
        plan = rough_plan(batch, self._model)
        _warn(*self._size_notices(plan))
        front = pd.DataFrame(
            [(c.name, plan.refused.get(c.name, "ok"), c.group or "") for c in batch.clouds],
            columns=["shape", "status", "group"],
        )
        return _joined(front, plan, self._classifier(plan.members))

    def cross_validate(self) -> CrossValidation:
        if self._model.clusters:
            raise TorchrothError(
                "Clusters are found from the shapes themselves, so cross-validating them would "
                "prove nothing. To cross-validate the input's groups, fit without model.clusters."
            )
        return cross_validate(self._classifier, self._posterior.sizes["shape"])

    def predict(
        self, source: Any, sampler: Sampler, seed: int, device: str | torch.device, progress: bool
    ) -> FitRecord:
        check_seed(seed)
        device, quick = resolve_device(device), sampler.kind == "map"
        with torch.inference_mode(False), reproducible(device):
            batch = read(source, device=device)
            lone = rough_plan(batch, self._model)
            notices = batch.notices + lone.notices + self._size_notices(lone)
            verdicts = self._classifier(lone.members)
            plan = join_population(lone, self._posterior, self._groups(lone, verdicts), device)
            sampled = sample(*plan.build(sampler, int(seed), device), sampler, progress)
        notices += plan.frame.notices if plan.frame else ()
        found = summarise(sampled, plan, batch, quick, int(seed))
        (posterior, shapes, stats, *_), curves = found, found.curves()
        shapes = _joined(shapes, plan, pd.concat([verdicts, self._scores(posterior)], axis=1))
        unknown = sorted({c.group for c in plan.clouds if c.group} - set(plan.groups))
        if unknown and not self._model.clusters:
            notices += (f"The stored population has no group {listing(unknown)}.",)
        settings = self.settings(sampler, int(seed)) | {"device": str(device)}
        return FitRecord(shapes, curves, posterior, batch, settings, notices, stats)

    def _size_notices(self, plan: Plan) -> tuple[str, ...]:
        """Other units are harmless unless size is part of shape."""
        size = float(np.median([member.cloud.size for member in plan.members]))
        sizes = self._posterior["size"].values
        if sizes.min() / OTHER_UNITS <= size <= sizes.max() * OTHER_UNITS:
            return ()
        found = (
            f"The new shapes have a radius of about {size:.3g} and the stored ones "
            f"{sizes.min():.3g} to {sizes.max():.3g}, so their units probably differ."
        )
        if self._posterior.attrs["keep_scale"]:
            raise TorchrothError(
                f"{found} The population was fitted with model.scale=keep, where size counts: "
                "set pixel_size to bring the new shapes to its units."
            )
        return (f"{found} Size is aligned away, so only the measures' units are affected.",)

    def _groups(self, plan: Plan, verdicts: pd.DataFrame) -> np.ndarray:
        """The group that completes each outline: its own label's, or else the most probable."""
        names = self._population.groups
        only = next((name for name in names if name != NO_GROUP), NO_GROUP)
        guesses = verdicts.get("predicted_group", [only] * len(verdicts))
        labels = () if self._model.clusters else names
        chosen = (c.group if c.group in labels else g for c, g in zip(plan.clouds, guesses))
        return np.array([names.index(str(name)) for name in chosen])

    @cached_property
    def _modes(self) -> Modes:
        return self._population.modes(SCORED_MODES)

    def _scores(self, posterior: xr.Dataset) -> pd.DataFrame:
        parts = in_parts(posterior, SCORE_DRAWS)
        mean = torch.view_as_complex(torch.tensor(self._modes.mean))
        unit = self._posterior.attrs["unit"]
        each = (
            matched_draws(part, SCORE_DRAWS, mean / unit, self._posterior.attrs) for part in parts
        )
        if "aligned" not in self._posterior:  # its modes match points by arc length
            each = (unposed_outlines(part, SCORE_DRAWS, OUTLINE_POINTS, unit) for part in parts)
            each = (lay_draws_on(z, mean / unit, self._model.scale != "keep") for z in each)
        laid = (torch.view_as_real(unit * outlines) for outlines in each)
        return score_table(np.hstack([self._modes.project(z.nan_to_num().numpy()) for z in laid]))


def _joined(shapes: pd.DataFrame, plan: Plan, found: pd.DataFrame) -> pd.DataFrame:
    """`found` has a row for each shape that could be fitted; the others get blanks."""
    shapes = shapes.rename(columns=input_headings(shapes, found))
    table = shapes.join(found.set_axis([cloud.name for cloud in plan.clouds]), on="shape")
    return table.fillna({"predicted_group": ""})


def _warn(*messages: str) -> None:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=4)
