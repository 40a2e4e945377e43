"""Choosing among outlines that overlap."""

import numpy as np
import shapely
import torch
from torch import Tensor

from torchroth.imaging import outlines

ANYWHERE = -1  # the owner of an outline that no centre asked for
OVERLAP = 0.3  # the most that two objects may share, of the smaller one's area
PART = 0.7  # an outline with under this share of another's radius may be one of its parts
COPY = 0.9  # and one with over this share is much the same outline
SPLIT = 1.5  # parts replace the whole if they explain this many times as much boundary


def firsts(owners: Tensor, order: Tensor) -> Tensor:
    """Each owner's first outline in `order`."""
    return order[np.unique(owners[order].cpu().numpy(), return_index=True)[1]]


def apart(shapes: Tensor, owners: Tensor, odds: Tensor) -> Tensor:
    """Outlines taken from the likeliest down, which share no owner and little area."""
    order = odds.argsort(descending=True, stable=True)
    polygons, whose = (
        shapely.make_valid(to_polygons(shapes[order, ::2])),
        owners[order].cpu().numpy(),
    )
    tree, areas = shapely.STRtree(polygons), shapely.area(polygons)
    alive, kept = np.ones(len(order), bool), []
    for index, polygon in enumerate(polygons):
        if alive[index]:
            kept.append(index)
            alive[index] = False
            if whose[index] != ANYWHERE:
                alive[whose == whose[index]] = False
            near = tree.query(polygon)
            near = near[alive[near]]
            shared = shapely.area(shapely.intersection(polygon, polygons[near]))
            alive[near[shared > OVERLAP * np.minimum(areas[near], areas[index])]] = False
    return order[kept]


def to_polygons(shapes: Tensor) -> np.ndarray:
    return shapely.polygons(torch.view_as_real(shapes).cpu().numpy())


def holding(shapes: Tensor, points: Tensor) -> Tensor:
    """The `(2, pairs)` indices of each outline and a point that it holds."""
    tree = shapely.STRtree(shapely.points(torch.view_as_real(points).cpu().numpy()))
    return torch.as_tensor(tree.query(to_polygons(shapes), "intersects"), device=shapes.device)


def unclumped(shapes: Tensor, owners: Tensor, odds: Tensor) -> Tensor:
    """As `apart`, but a clump gives way to its members, though it be likelier than each of them."""
    kept, radii = apart(shapes, owners, odds), outlines.radii(shapes)
    whole, inner = holding(shapes[kept], shapes.mean(-1))
    small = radii[inner] < PART * radii[kept][whole]
    parts = inner[small].unique()
    counted = small & torch.isin(inner, parts[apart(shapes[parts], owners[parts], odds[parts])])
    explained = (odds.sigmoid() * outlines.perimeters(shapes)).cpu()
    totals = np.bincount(whole[counted].cpu(), explained[inner[counted].cpu()], len(kept))
    clumps = (torch.from_numpy(totals) > SPLIT * explained[kept.cpu()]).to(kept.device)
    if not clumps.any():
        return kept
    # Only its copies go with a clump: its largest member may be nearly as large.
    copies = inner[clumps[whole] & (radii[inner] > COPY * radii[kept][whole])]
    others = torch.arange(len(shapes), device=kept.device)
    others = others[~torch.isin(others, torch.cat([copies, kept[clumps]]))]
    return others[unclumped(shapes[others], owners[others], odds[others])]
