"""`Result.shapes`: a row for each shape of the input."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
import xarray as xr

from torchroth._util.text import input_headings
from torchroth.analysis.bands import interval, student_interval
from torchroth.analysis.measures import MEASURES
from torchroth.analysis.quality import RHAT_LIMIT
from torchroth.data.batch import PointBatch

ENDS = ("", "_lo", "_hi")
SIGNED = ("centroid_x", "centroid_y", "rotation", "phase")
SHARES = ("eccentricity", "circularity", "observed_share")
POSE = ("rotation", "scale", "phase")


def shape_table(
    posterior: xr.Dataset,
    statuses: Mapping[str, str],
    extra: Mapping[str, Any],
    batch: PointBatch,
    approximate: bool,
    mirror: bool,
    few_draws: bool = False,
) -> pd.DataFrame:
    """`extra` has `rhat`, `ess` and any further columns, for each shape that was fitted."""
    columns: dict[str, Any] = {}
    gapped = torch.tensor(posterior["observed_share"].values[0, 0] < 1) & ("read_as" in extra)
    for name in (*MEASURES, "solidity", "asymmetry", "noise", "observed_share", *POSE):
        if name == "solidity":  # a hull is costly, so the interval comes from a few draws' spread
            hulls = torch.tensor(posterior[name].values)
            each = zip(ENDS, (hulls.mean(0), *student_interval(hulls)))
            columns |= {name + end: value.clamp(0, 1).numpy() for end, value in each}
        elif name in posterior:
            values = torch.tensor(posterior[name].values).flatten(0, 1).double()
            ends = (values.mean(0), *(_from_few(values, name) if few_draws else interval(values)))
            if gapped.any():  # what a gap may hide has heavy tails, which would drag a mean
                ends[0][gapped] = interval(values[:, gapped], 0.0)[0]
            if approximate and name == "noise":  # held fixed, so no interval
                ends = (ends[0], ends[1] * torch.nan, ends[2] * torch.nan)
            columns |= {name + end: v.numpy() for end, v in zip(ENDS, ends)}
    for name in ("outlier_share", "mirrored")[: 1 + (mirror and "mirrored" in posterior)]:
        columns[name] = posterior[name].values.mean((0, 1), dtype=float)
    table = pd.DataFrame(columns | dict(extra), index=posterior["shape"].values)
    table = table.reindex([cloud.name for cloud in batch.clouds])
    doubt = ["approximate bands" if approximate else "not converged"]
    doubtful = (table["rhat"] >= RHAT_LIMIT) | (approximate & table["area"].notna())
    front = {
        "shape": table.index,
        "status": [statuses[name] for name in table.index],
        "flags": ["; ".join([*c.flags, *doubt * bad]) for c, bad in zip(batch.clouds, doubtful)],
        "group": [cloud.group or "" for cloud in batch.clouds],
    }
    table = pd.concat([pd.DataFrame(front), table.reset_index(drop=True)], axis=1)
    table = table.fillna({"read_as": "", "cluster": ""})
    carried = pd.DataFrame([dict(cloud.attributes) for cloud in batch.clouds])
    if "replicate" not in carried and any(cloud.replicate for cloud in batch.clouds):
        carried["replicate"] = [cloud.replicate or "" for cloud in batch.clouds]
    return table.join(carried.rename(columns=input_headings(carried, table)))


def _from_few(draws: torch.Tensor, name: str) -> tuple[torch.Tensor, torch.Tensor]:
    """A Student interval that keeps to the values which the quantity can take."""
    if name in SIGNED:
        return student_interval(draws)
    low, high = (end.exp() for end in student_interval(draws.clamp_min(1e-300).log()))
    least = draws.amin(0)  # if draws tie there it is a floor, such as the area that was seen
    low = low.maximum(least.where((draws == least).sum(0) > 1, 0.0))
    return low, high.clamp_max(1) if name in SHARES else high
