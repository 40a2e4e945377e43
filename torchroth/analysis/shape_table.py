"""`Result.shapes`: a row for each shape of the input."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchroth.analysis.bands import interval
from torchroth.analysis.measures import MEASURES
from torchroth.analysis.outline import NORMAL_95
from torchroth.analysis.quality import RHAT_LIMIT
from torchroth.data.batch import PointBatch
from torchroth.inference.diagnostics import ess, rhat

ENDS = ("", "_lo", "_hi")
POSE = ("rotation", "scale", "phase")


def shape_table(
    posterior: xr.Dataset,
    statuses: Mapping[str, str],
    extra: Mapping[str, Any],
    batch: PointBatch,
    approximate: bool,
    mirror: bool,
) -> pd.DataFrame:
    """`extra` has further columns, with a value for each shape that was fitted."""
    columns: dict[str, Any] = {}
    gapped = torch.tensor(posterior["observed_share"].values[0, 0] < 1) & ("read_as" in extra)
    for name in (*MEASURES, "solidity", "asymmetry", "noise", "observed_share", *POSE):
        if name == "solidity":  # a hull is costly, so the interval comes from a few draws' spread
            mean, reach = posterior[name].values.mean(0), NORMAL_95 * posterior[name].values.std(0)
            columns |= {name + e: (mean + s * reach).clip(0, 1) for e, s in zip(ENDS, (0, -1, 1))}
        elif name in posterior:
            values = torch.tensor(posterior[name].values).flatten(0, 1).double()
            ends = (values.mean(0), *interval(values))
            if gapped.any():  # what a gap may hide has heavy tails, which would drag a mean
                ends[0][gapped] = interval(values[:, gapped], 0.0)[0]
            if approximate and name in ("noise", "observed_share"):  # held fixed, so no interval
                ends = (ends[0], ends[1] * torch.nan, ends[2] * torch.nan)
            columns |= {name + end: v.numpy() for end, v in zip(ENDS, ends)}
    for name in ("outlier_share", "mirrored")[: 1 + (mirror and "mirrored" in posterior)]:
        columns[name] = posterior[name].values.mean((0, 1), dtype=float)
    count = posterior.sizes["shape"]
    worst, least = np.full((2, count), np.nan)
    for part in [] if approximate else np.array_split(np.arange(count), -(-count // 100)):
        sizes = np.stack([posterior[name].values[..., part] for name in ("area", "perimeter")], -1)
        watched = np.concatenate([sizes, posterior["offset"].values[:, :, part]], -1)
        worst[part], least[part] = rhat(watched).max(-1), ess(watched).min(-1)
    columns |= {"rhat": worst, "ess": least, **extra}
    table = pd.DataFrame(columns, index=posterior["shape"].values)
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
    return table.join(carried.rename(columns=lambda name: name + "_input" * (name in table)))
