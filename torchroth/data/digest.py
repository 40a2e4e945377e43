"""What decides a run's numbers, which tells its folder and checkpoint from another's."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from torchroth.data.batch import Cloud, PointBatch

FIRST_FIELDS = 12  # of `Cloud`, up to `y_down`
# These keys count only where they are not at their defaults, so that a run stored before they
# existed is still known for its own.
LATER_MODEL_KEYS = {"correspondence": "auto", "rotation": "align", "formula": None}


def fingerprint(batch: PointBatch, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The input's digest and the settings, by the names that users know them by."""
    found = {"input": input_digest(batch), "seed": settings["seed"]}
    for group in ("model", "sampler"):
        found |= {f"{group}.{key}": value for key, value in settings[group].items()}
    found |= {f"priors.{key}": value for key, value in found.pop("model.priors", {}).items()}
    del found["sampler.checkpoint_seconds"]
    return found


def run_identity(batch: PointBatch, settings: Mapping[str, Any]) -> str:
    """The same, as the one digest that a result folder records."""
    sampler = {k: v for k, v in settings["sampler"].items() if k != "checkpoint_seconds"}
    model = {k: v for k, v in settings["model"].items() if (k, v) not in LATER_MODEL_KEYS.items()}
    deciding = [model, sampler, settings["seed"]]
    deciding += [settings["population_run"]] if "population_run" in settings else []
    return input_digest(batch, json.dumps(deciding, sort_keys=True, default=str))


def input_digest(batch: PointBatch, prefix: str = "") -> str:
    digest = hashlib.sha256(prefix.encode())
    for cloud in batch.clouds:
        values = _deciding_values(cloud)
        # Later fields count only where set, so that a stored run is still known for its own.
        later = {k: v for k, v in enumerate(values[FIRST_FIELDS:]) if v or v is False}
        for value in values[:FIRST_FIELDS] + [later] * bool(later):
            if isinstance(value, np.ndarray):
                digest.update(value.astype("<f8").tobytes())
            else:
                digest.update(json.dumps(value, default=float).encode())
    return digest.hexdigest()


def _deciding_values(cloud: Cloud) -> list[Any]:
    """Implied attributes tell nothing new, and stored runs were hashed without them."""
    values = {field.name: getattr(cloud, field.name) for field in fields(cloud)}
    values["attributes"] = {k: v for k, v in cloud.attributes.items() if k not in cloud.implied}
    values["implied"] = ()
    return list(values.values())
