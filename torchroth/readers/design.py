"""A study's design, from each shape's attributes: its group, its replicate and its covariates."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchroth._util.text import listing, quoted
from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.readers.labels import as_text, lookalikes
from torchroth.readers.options import GROUPED, ReadOptions
from torchroth.readers.tables.headings import columns_for, columns_named, plain
from torchroth.readers.tables.numerals import MISSING, decimal_mark, parse_numbers
from torchroth.readers.tables.records import CLASS_HEADINGS


def covariate_names(covariates: Any) -> tuple[str, ...]:
    names = covariates.split(",") if isinstance(covariates, str) else covariates
    names = () if names is None else list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise TorchrothError(f"covariates={covariates} must list headings, as in [dose,size].")
    return tuple(dict.fromkeys(name.strip() for name in names))


def with_groups(clouds: Sequence[Cloud], options: ReadOptions, where: str) -> list[Cloud]:
    """Honour `columns.group` for the shapes whose own table has not done so."""
    chosen = options.group or (options.columns or {}).get("group")
    others = [cloud for cloud in clouds if GROUPED not in cloud.attributes]
    groups: dict[Cloud, str | None] = {}
    if chosen is not None and others:
        values = _values(others, chosen) if isinstance(chosen, str) else None
        if values is not None:
            groups = {cloud: as_text(value) or None for cloud, value in zip(others, values)}
        elif not all(cloud.problem for cloud in others) and not _is_grouped_by(others, chosen):
            raise _absent(others, f"columns.group={chosen}", where)
    return [
        replace(
            cloud,
            group=groups.get(cloud, cloud.group),
            attributes={key: value for key, value in cloud.attributes.items() if key != GROUPED},
            # A table's own `file` column was not carried when it named the groups.
            implied=(*cloud.implied, "file") if chosen == "file" else cloud.implied,
        )
        for cloud in clouds
    ]


def lookalike_notices(clouds: Sequence[Cloud], groups: bool) -> list[str]:
    """Of replicates, and of `groups` if no table's reader has seen them."""
    labels = {"Replicates": [cloud.replicate for cloud in clouds]}
    if groups:
        labels["Groups"] = [cloud.group for cloud in clouds]
    return [
        f"{kind} {listing(alike)} differ only in case or spacing, and were kept apart."
        for kind, own in labels.items()
        if (alike := lookalikes(own))
    ]


def with_design(batch: PointBatch, options: ReadOptions, where: str) -> PointBatch:
    """What the options do not ask for stays as the clouds have it."""
    clouds = batch.clouds
    replicates = _replicates(clouds, options.replicate, where)
    if not options.covariates and replicates == [cloud.replicate for cloud in clouds]:
        return batch
    columns = {name: _covariate(clouds, name, options, where) for name in options.covariates}
    designed = (
        replace(
            cloud,
            replicate=replicates[n],
            covariates={name: values[n] for name, values in columns.items()} or cloud.covariates,
        )
        for n, cloud in enumerate(clouds)
    )
    return replace(batch, clouds=tuple(designed))


def _is_grouped_by(clouds: Sequence[Cloud], chosen: object) -> bool:
    """Whether this names the groups that the shapes have, as a class does in annotations."""
    grouped = [cloud for cloud in clouds if cloud.group]
    if plain(str(chosen)) in (*CLASS_HEADINGS, "label"):
        return any(cloud.image is None for cloud in grouped)
    return bool(grouped and columns_for("group", [str(chosen)], None))


def _replicates(clouds: Sequence[Cloud], chosen: str | None, where: str) -> list[str | None]:
    values = _values(clouds, chosen or "replicate")
    is_own = values is None or all("image" in cloud.implied and cloud.image for cloud in clouds)
    if is_own and chosen == "image" and any(cloud.image for cloud in clouds):
        return [cloud.image for cloud in clouds]
    if values is None and chosen:
        raise _absent(clouds, f"columns.replicate={chosen}", where)
    found = [_as_label(value) for value in values or [None] * len(clouds)]
    return found if chosen else [cloud.replicate or own for cloud, own in zip(clouds, found)]


def _covariate(clouds: Sequence[Cloud], name: str, options: ReadOptions, where: str) -> list[float]:
    if (values := _values(clouds, name)) is None:
        if name != "size" and not any(name in cloud.covariates for cloud in clouds):
            raise _absent(clouds, f"covariate {name}", where)
        return [cloud.covariates.get(name, np.nan) for cloud in clouds]
    texts = [value for value in dict.fromkeys(values) if isinstance(value, str)]
    mark = decimal_mark(texts, options.decimal, f"{where}, covariate {name}")
    numbers = dict(zip(texts, parse_numbers(texts, mark)))
    column = np.array([numbers.get(value, value) for value in values], dtype=float)
    for row in np.flatnonzero(~np.isfinite(column)).tolist():
        if _as_label(values[row]) is not None:
            raise TorchrothError(
                f"{where}, shape {clouds[row].name}: covariate {name} is "
                f"{quoted(str(values[row]))}, not a number. Classes belong in a `group` column."
            )
    if np.isnan(column).all():
        raise TorchrothError(f"{where}: covariate {name} is missing for every shape.")
    return column.tolist()


def _values(clouds: Sequence[Cloud], name: str) -> list[Any] | None:
    """Each shape's attribute of this name, which files may spell differently; None if none has."""
    headings = {
        own: [own[n] for n in columns_named(name, own)]
        for own in {tuple(cloud.attributes) for cloud in clouds}
    }
    if rivals := next((found for found in headings.values() if len(found) > 1), None):
        raise TorchrothError(f"Columns {listing(rivals)} could each be {name}. Name one in full.")
    if not any(headings.values()):
        return None
    found = (headings[tuple(cloud.attributes)] for cloud in clouds)
    return [cloud.attributes[own[0]] if own else None for cloud, own in zip(clouds, found)]


def _as_label(value: Any) -> str | None:
    text = as_text(value)
    return None if text.casefold() in MISSING else text


def _absent(clouds: Sequence[Cloud], wanted: str, where: str) -> TorchrothError:
    known = list(dict.fromkeys(heading for cloud in clouds for heading in cloud.attributes))
    others = f"Those are {listing(known, 12)}." if known else "The input has none."
    return TorchrothError(
        f"{where}: {wanted} is not a column with one value a shape. {others} `metadata` and "
        "`folders` add columns."
    )
