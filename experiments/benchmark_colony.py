"""A picture from clicks to outlines, against scikit-image's active contours."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import filters, measure, segmentation

from torchroth.analysis.quality import RHAT_LIMIT
from torchroth.errors import TorchrothError
from torchroth.experiments.benchmark_tools import Figure, Setup
from torchroth.readers.read import read

SNAKE_POINTS = 60
SNAKE = {"alpha": 0.02, "beta": 1, "max_num_iter": 250}
CLICK_ERROR = 0.1  # of the cell's radius
MODES = {"map": "quick mode", "gibbs": "full posterior"}


def colony_files(data: object) -> tuple[np.ndarray, np.ndarray]:
    """The picture, and the label image beside it."""
    path = Path(str(data)).expanduser()
    if "_image" not in path.name:
        raise TorchrothError(f"experiment.data must be a picture named NAME_image.*, not {path}.")
    arrays = []
    for file in (path, path.with_name(path.name.replace("_image", "_labels"))):
        try:
            with Image.open(file) as opened:
                arrays.append(np.asarray(opened))
        except OSError as error:
            raise TorchrothError(f"{file}: {error.strerror or 'it is not a picture'}.") from error
    picture, labels = arrays
    if picture.ndim != 2 or picture.shape != labels.shape or not labels.any():
        raise TorchrothError(f"{path} must be grey, with labels of its size that mark some cells.")
    return picture, labels.astype(int)


def colony(setup: Setup) -> Iterator[Figure]:
    picture, labels = colony_files(setup.sizes.data)
    cells = measure.regionprops(labels)
    radii = np.sqrt([cell.area / np.pi for cell in cells])
    clicks = np.array([cell.centroid[::-1] for cell in cells])
    clicks += np.random.default_rng(setup.seed).normal(
        0, CLICK_ERROR * radii[:, None], clicks.shape
    )
    clicks = clicks.clip(0, np.array(picture.shape[::-1]) - 1)
    yield Figure("cells", len(cells))

    turn = np.linspace(0, 2 * np.pi, SNAKE_POINTS, endpoint=False)
    circle = 1.1 * np.median(radii) * np.column_stack([np.cos(turn), np.sin(turn)])
    smooth = filters.gaussian((picture - picture.min()) / np.ptp(picture), 1)
    timings: defaultdict[str, list[float]] = defaultdict(list)

    @contextmanager
    def timed(name: str) -> Iterator[None]:
        start = time.process_time()
        yield
        timings[name].append(time.process_time() - start)

    for _ in range(setup.sizes.rounds):
        with timed("snakes"):
            for click in clicks:
                segmentation.active_contour(smooth, click[::-1] + circle, **SNAKE)
        with timed("reading"):
            batch = read(picture, kind="image", centres=clicks, device=setup.device)
        for kind in MODES:
            with timed(kind):
                result = setup.fit(batch, kind=kind)
    snakes, reading = timings["snakes"], timings["reading"]
    yield Figure("CPU seconds: active_contour", np.median(snakes))
    yield Figure("CPU seconds: boundary points, counted in both of the next", np.median(reading))
    for kind, name in MODES.items():
        seconds = np.add(reading, timings[kind])
        yield Figure(f"CPU seconds: {name}", np.median(seconds))
        yield Figure(
            f"time of the {name} over active_contour's", np.median(seconds / snakes), most=1
        )
    yield Figure("worst R-hat", result.convergence["rhat"].max())
    converged = (result.shapes["rhat"] < RHAT_LIMIT).mean()
    yield Figure(f"share of cells with R-hat below {RHAT_LIMIT}", converged, least=0.9)
