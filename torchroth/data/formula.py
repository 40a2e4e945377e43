"""`model.formula`: from the shapes' columns to their groups, replicates, covariates and terms."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from torchroth._util.text import listing
from torchroth.data.batch import Cloud, PointBatch
from torchroth.data.terms import Term, Terms
from torchroth.errors import TorchrothError
from torchroth.limits import check_limit

RANDOM = re.compile(r"(?:^|\+)\s*\(\s*1\s*\|([^()|]+)\)\s*(?=\+|$)")  # as lme4 writes it
NO_VALUE = "(none)"
MOST_LEVELS = 1000


@dataclass(frozen=True)
class Formula:
    """Attributes:
    fixed: As formulaic parsed it.
    random: Each random term's variables.
    factors, numbers: The fixed terms' variables.
    table: Each shape's value of every variable.
    """

    fixed: Any
    random: list[list[str]]
    factors: list[str]
    numbers: list[str]
    table: pd.DataFrame

    @classmethod
    def of(cls, text: str, clouds: Sequence[Cloud]) -> "Formula":
        """Covariates that the text leaves out are added, and so are groups if it has no factor."""
        right = text.rpartition("~")[2].strip()
        rest = RANDOM.sub("", right).strip().removeprefix("+").strip() or "1"
        if "|" in rest:
            raise TorchrothError(
                f"model.formula={text}: a random effect is added as (1|dish) or (1|donor/dish). "
                "Random slopes are not supported."
            )
        nested = [term for part in RANDOM.findall(right) for term in _parsed(part)]
        random = [_variables(term) for term in nested if term.degree]
        written = _parsed(rest)
        names = list(dict.fromkeys(name for term in written for name in _variables(term)))
        added = [name for name in clouds[0].covariates if name not in names]
        values = {name: _column(clouds, name) for name in names + added}
        declared = {"group", *(name for term in written for name in _variables(term, "C("))}
        factors = [n for n in names if n in declared or any(isinstance(v, str) for v in values[n])]
        numbers = [name for name in values if name not in factors]
        if not factors and len({cloud.group for cloud in clouds}) > 1:
            factors = ["group"]
            added = ["group", *added]
        table = pd.DataFrame(index=range(len(clouds)))
        for name in dict.fromkeys(factors + [name for term in random for name in term]):
            table[name] = [_label(value) for value in _column(clouds, name)]
        for name in numbers:
            table[name] = np.array(values[name], float)
        fixed = _parsed(" + ".join([rest, *(f"`{name}`" for name in added)]))
        return cls(fixed, random, factors, numbers, table)

    def labels(self, names: list[str]) -> list[str]:
        return [":".join(map(_label, row)) for row in self.table[names].to_numpy()]

    def terms(self, log_sizes: np.ndarray) -> Terms:
        """A missing number takes the mean."""
        table = self.table.copy()
        if "size" in self.numbers and table["size"].isna().all():
            table["size"] = log_sizes
        for name in self.numbers:
            table[name] = table[name].fillna(table[name].mean())
        levels = table[self.factors].nunique()
        for term in self.fixed:
            count = int(levels.reindex(_variables(term)).prod())
            check_limit(count, MOST_LEVELS, "levels", f"model.formula, {_name(term)}")
        with _explained(), np.errstate(all="ignore"):
            matrix = self.fixed.get_model_matrix(table, na_action="ignore")
        fixed = {}
        for term, indices in matrix.model_spec.term_indices.items():
            columns = matrix.iloc[:, indices].to_numpy(float)
            if not np.isfinite(columns).all():
                raise TorchrothError(f"model.formula: {_name(term)} is not finite for every shape.")
            if term.degree:
                within = (_name(t) for t in self.fixed if set(term.factors) < set(t.factors))
                fixed[_name(term)] = Term(columns, _cells(table, _variables(term)), tuple(within))
        return Terms(fixed, {":".join(names): _cells(table, names) for names in self.random})

    def replicate(self) -> list[str]:
        """The outermost random term that the finest is nested in, and so the safest one unit."""
        terms = sorted(self.random, key=lambda names: _cells(self.table, names).max())
        finest = _cells(self.table, terms[-1]).max()
        joint = (_cells(self.table, [*dict.fromkeys(names + terms[-1])]) for names in terms)
        return next(names for names, cells in zip(terms, joint) if cells.max() == finest)


def with_formula(batch: PointBatch, text: str | None) -> PointBatch:
    """The formula's factors together make the groups, and its numbers the covariates. Applied
    again, it changes nothing."""
    usable = [cloud for cloud in batch.clouds if not cloud.problem]
    if text is None or not usable:
        return batch
    formula = Formula.of(text, usable)
    formula.terms(np.linspace(1, 2, len(usable)))  # so that a mistake is found before the fit
    changes: dict[str, Any] = {}
    if formula.factors and formula.factors != ["group"]:
        changes["group"] = formula.labels(formula.factors)
    if formula.random:
        changes["replicate"] = formula.labels(formula.replicate())
    designed = {}
    for row, (cloud, numbers) in enumerate(zip(usable, formula.table[formula.numbers].to_numpy())):
        own = {key: labels[row] for key, labels in changes.items()}
        # What is overwritten stays as a column, for the formula and for the table of shapes.
        given = {key: getattr(cloud, key) for key in own if getattr(cloud, key) != own[key]}
        given = {key: value for key, value in given.items() if value or key in formula.table}
        own["attributes"] = given | dict(cloud.attributes)
        own["covariates"] = dict(zip(formula.numbers, numbers.tolist()))
        designed[cloud.name] = replace(cloud, **own)
    notices = [
        f"{count} shape(s) have no {name}, and form the level {NO_VALUE} of model.formula."
        for name, count in formula.table.eq(NO_VALUE).sum().items()
        if count
    ]
    if "group" in changes and any(c.group not in (None, designed[c.name].group) for c in usable):
        notices.append(f"The groups are those of model.formula: {':'.join(formula.factors)}.")
    clouds = tuple(designed.get(cloud.name, cloud) for cloud in batch.clouds)
    return replace(batch, clouds=clouds, notices=tuple(dict.fromkeys([*batch.notices, *notices])))


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (formulaic.errors.FormulaicError, SyntaxError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise TorchrothError(f"model.formula cannot be read: {cause}") from error


def _parsed(text: str) -> Any:
    with _explained():
        return formulaic.Formula(text)


def _name(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors)


def _variables(term: Any, start: str = "") -> list[str]:
    """Of the term's factors that begin so."""
    names: list[str] = []
    for factor in term.factors:
        if factor.expr.startswith(start):
            alone = formulaic.SimpleFormula([type(term)([factor])])
            names += sorted(map(str, alone.required_variables))
    return list(dict.fromkeys(names))


def _column(clouds: Sequence[Cloud], name: str) -> list[Any]:
    rows = [
        {
            "group": c.group,
            "replicate": c.replicate,
            "image": c.image,
            **c.attributes,
            **c.covariates,
        }
        for c in clouds
    ]
    values = [row.get(name) for row in rows]
    if name != "size" and all(map(pd.isna, values)):
        known = dict.fromkeys(key for row in rows for key in row if row[key] is not None)
        raise TorchrothError(
            f"model.formula: {name} is not a column with one value a shape. Those are "
            f"{listing([*dict.fromkeys([*known, 'size'])], 12)}."
        )
    return values


def _label(value: Any) -> str:
    if pd.isna(value) or value == "":
        return NO_VALUE
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _cells(table: pd.DataFrame, names: list[str]) -> np.ndarray:
    if not names:
        return np.zeros(len(table), int)
    return table.groupby(names, dropna=False).ngroup().to_numpy()
