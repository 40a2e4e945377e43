"""From a picture to one cloud of boundary points for each object."""

from dataclasses import replace

import numpy as np
import torch

from torchroth.data.batch import PointBatch
from torchroth.errors import TorchrothError
from torchroth.imaging import passes, reports
from torchroth.imaging.candidates import settle
from torchroth.imaging.channels import to_channels
from torchroth.imaging.clouds import CUT, lost, to_clouds, visible
from torchroth.imaging.examples import Appearance, check_channels, find_alike
from torchroth.imaging.masks import correct
from torchroth.imaging.points import DENSE, read_boundary
from torchroth.imaging.prior import Prior
from torchroth.imaging.regions import label_outlines
from torchroth.imaging.tasks import Drawn, Pointed, Task, Unaided
from torchroth.settings import ImageSettings

__all__ = ["CUT", "extract"]

WEAKEST = 0.08  # of the usual object's strength, unless `ImageSettings.threshold` is set
POINTED = 1.5  # the log odds that an outline gains because the user says that an object is there


def extract(
    picture: np.ndarray,
    *,
    name: str,
    centres: dict[str, tuple[float, float]] | None = None,
    labels: np.ndarray | None = None,
    settings: ImageSettings | None = None,
    device: str | torch.device = "cpu",
    colours: np.ndarray | None = None,
    examples: Appearance | None = None,
) -> PointBatch:
    """Find the boundary points of the objects in a picture.

    Args:
        picture: `(rows, columns)` brightness in any units.
        name: The picture's name in messages and in the batch.
        centres: An `(x, y)` inside each object, by its name.
        labels: A rough label image to refine, with 0 as background. With neither this nor
            `centres`, objects are detected and numbered from the top.
        colours: `(rows, columns, channels)`, searched in place of `picture`.
        examples: What `examples.learn` made of the user's outlines, on this picture or others.

    Returns:
        A cloud for each object, with its points in boundary order and its `confidence`.

    Raises:
        TorchrothError: The picture is blank or unusable, or no object is found in it.
    """
    settings = settings or ImageSettings()
    picture, channels, notices = to_channels(picture, colours, name, device)
    names, task = _task(picture.shape, name, centres, labels, device)
    unaided = isinstance(task, Unaided)
    nothing = TorchrothError(
        f"{name}: no object {'was found' if unaided else 'has a visible boundary'}. Try "
        "image.radius (the objects' radius in pixels), image.boundary, a larger image.smoothing, "
        f"a lower image.threshold or other centres. {reports.REMEDIES}"
    )
    if examples:
        look = examples.look
        check_channels(channels, len(look.direction), name)
        space = passes.view(channels, look.direction, look.boundary, settings)
        found, others = find_alike(examples, channels, space, task, settings)
    elif surveyed := passes.survey([channels], [task], settings):
        look, (space,), (known,) = surveyed
        found, others = passes.find(space, task, look, settings, known).chosen(task), 0
    else:
        raise nothing
    rejected = found.odds[:0]
    if unaided:
        floor = WEAKEST if settings.threshold is None else settings.threshold
        usual = Prior.fit(look.traits, look.weights).strength
        found = found.take(found.traits.strength >= floor * usual)
        found, rejected = found.take(found.odds > 0), found.odds[found.odds <= 0]
    if not len(found.shapes):
        raise nothing
    if unaided:
        middles = found.shapes.mean(-1)
        found = found.take((middles.imag.round() * picture.shape[1] + middles.real).argsort())
        names = [""] * len(middles)

    found = settle(space, found, rounds=1, compete=True)
    shapes, traits = found.shapes, found.traits
    confidence = (found.odds + (0 if unaided else POINTED)).sigmoid()
    readings = read_boundary(space, shapes, examples.margin if examples else 0.0)
    present = visible(traits, settings.threshold)
    readings = readings._replace(supported=readings.supported & present[:, None])
    values = {"confidence": confidence}
    if isinstance(task, Drawn):
        readings, values["moved"] = correct(space, readings, task.shapes, traits)
    clouds = to_clouds(space, readings, values, names, name)
    usable = [cloud for cloud in clouds if not cloud.problem]
    if not usable:
        raise nothing
    if unaided:
        clouds = [replace(cloud, name=str(number)) for number, cloud in enumerate(usable, 1)]
    elif centres:
        named, outside = {c.name: c for c in clouds}, "the centre lies outside the picture"
        clouds = [named.get(key) or lost(key, name, outside) for key in centres]

    how = "learnt from the examples" if examples else "chosen from the picture"
    how = how if settings.boundary == "auto" else "as set"
    remarks = [reports.summary(space, look.direction, traits, how, len(usable))]
    if isinstance(task, Drawn):
        remarks.append(reports.moved(values["moved"]))
    else:
        remarks += reports.doubts(found.odds, rejected, others, unaided and not examples)
    notices += [f"{name}: {remark}" for remark in remarks]
    return PointBatch(tuple(clouds), {name: picture}, tuple(notices))


def _task(
    shape: tuple[int, ...],
    name: str,
    centres: dict[str, tuple[float, float]] | None,
    labels: np.ndarray | None,
    device: str | torch.device,
) -> tuple[list[str], Task]:
    """The names of the objects that were pointed out, and the way to their outlines."""
    if centres is not None and labels is not None:
        raise TorchrothError(f"{name}: give either centres or labels, not both.")
    rows, columns = shape
    if labels is not None:
        if labels.shape != shape:
            raise TorchrothError(f"{name}: the picture is {shape} but its labels {labels.shape}.")
        if not (labels > 0).any():
            raise TorchrothError(f"{name}: its label image holds no object.")
        values = np.unique(labels[labels > 0])
        ranks = np.where(labels > 0, np.searchsorted(values, labels) + 1, 0)
        return [str(int(value)) for value in values], Drawn(label_outlines(ranks, DENSE).to(device))
    if centres is None:
        return [], Unaided()
    inside = {
        key: complex(x, y)
        for key, (x, y) in centres.items()
        if -1 <= x <= columns and -1 <= y <= rows
    }
    if not inside:
        raise TorchrothError(
            f"{name}: no centre lies in the picture, which is {columns} pixels wide (x) and "
            f"{rows} high (y). Centres are in pixels."
        )
    places = torch.tensor(list(inside.values()), dtype=torch.complex64, device=device)
    return list(inside), Pointed(places)
