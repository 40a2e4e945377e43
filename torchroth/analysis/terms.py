"""A population's terms, into its posterior and out again."""

import json

import numpy as np
import xarray as xr

from torchroth.analysis.hypothesis import crossed, indicators
from torchroth.data.terms import Term, Terms


def with_terms(posterior: xr.Dataset, terms: Terms) -> xr.Dataset:
    layout = {name: [term.columns.shape[1], term.within] for name, term in terms.fixed.items()}
    columns = [term.columns for term in terms.fixed.values()]
    cells = [term.cells for term in terms.fixed.values()] + list(terms.random.values())
    count = posterior.sizes["shape"]
    # An intercept leads both, since a file cannot hold an empty axis.
    posterior = posterior.assign(
        formula_column=(("shape", "design_column"), np.column_stack([np.ones(count), *columns])),
        formula_cell=(("shape", "design_term"), np.column_stack([np.zeros(count, int), *cells])),
    )
    return posterior.assign_attrs(formula_terms=json.dumps([layout, list(terms.random)]))


def terms_of(posterior: xr.Dataset) -> Terms:
    """Those of its formula, or else of the short forms: `group`, `covariates` and `replicate`."""
    if "formula_terms" not in posterior.attrs:
        return Terms(_groups_and_covariates(posterior), _replicates(posterior))
    layout, random = json.loads(posterior.attrs["formula_terms"])
    ends = np.cumsum([width for width, _ in layout.values()], dtype=int)
    columns = np.split(posterior["formula_column"].values[:, 1:], ends, 1)
    cells = posterior["formula_cell"].values.T[1:]
    fixed = {
        name: Term(columns[index], cells[index], tuple(within))
        for index, (name, (_, within)) in enumerate(layout.items())
    }
    return Terms(fixed, dict(zip(random, cells[len(fixed) :])) or _replicates(posterior))


def _groups_and_covariates(posterior: xr.Dataset) -> dict[str, Term]:
    groups = posterior["group_index"].values
    fixed = {"group": Term(indicators(groups)[:, 1:], groups)} if np.ptp(groups) else {}
    if "covariate" in posterior:
        for name, values in zip(
            posterior["covariate"].values, posterior["covariate_value"].values.T
        ):
            fixed[str(name)] = Term(values[:, None], crossed(values))
    return fixed


def _replicates(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """A replicate that groups share may treat each of them differently, as a day does."""
    if "replicate_index" not in posterior:
        return {}
    labels = crossed(posterior["replicate_index"].values)
    cells = crossed(posterior["group_index"].values, labels)
    if cells.max() in (labels.max(), len(cells) - 1):
        return {"replicate": labels}
    return {"replicate": labels, "group:replicate": cells}
