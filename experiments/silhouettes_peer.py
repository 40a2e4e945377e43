"""pyefd's descriptors with the nearest neighbour, in every setting that might suit it."""

from itertools import product

import numpy as np
import pandas as pd
import pyefd
from scipy.spatial.distance import cdist
from scipy.special import softmax

from torchroth.data.batch import Cloud

ORDERS = (4, 6, 10, 20, 30)
SHARPNESSES = np.geomspace(0.5, 100, 30)
# The last two do not depend on mirroring, nor on which end of the long axis comes first.
FEATURES = {
    "signed": lambda c: c.reshape(len(c), -1),
    "absolute": lambda c: np.abs(c).reshape(len(c), -1),
    "amplitudes": lambda c: np.linalg.norm(c, axis=-1),
}


def descriptors(clouds: list[Cloud]) -> np.ndarray:
    """`(shapes, order, 4)`, normalised for size, rotation and start. A chord closes any gap."""
    rings = (np.vstack([cloud.points, cloud.points[:1]]) for cloud in clouds)
    distinct = (ring[np.r_[True, np.diff(ring, axis=0).any(1)]] for ring in rings)
    return np.array([pyefd.elliptic_fourier_descriptors(r, ORDERS[-1], True) for r in distinct])


class Peer:
    """`copies` are damaged copies of `clouds`, in the same order, any number of times over.
    Those of the training shapes may join them as neighbours."""

    USUAL = "pyefd, usual"
    COPIES = " with cut copies"
    VALIDATED = "pyefd, chosen on training shapes"

    def __init__(self, clouds: list[Cloud], copies: list[Cloud]) -> None:
        self._labels = np.array([cloud.group for cloud in clouds])
        self._known = descriptors(clouds + copies).reshape(-1, len(clouds), ORDERS[-1], 4)

    def chances(self, train: np.ndarray, new: list[Cloud], cut: bool) -> dict[str, pd.DataFrame]:
        """Probabilities by setting. A class's falls as a power of the distance to its nearest
        member, so the most probable is the nearest neighbour's. The power, and the `VALIDATED`
        setting, come from leaving out each training shape, damaged if the new ones are `cut`."""
        classes, labels = np.unique(self._labels[train], return_inverse=True)
        queries = np.concatenate([self._known[int(cut), train], descriptors(new)])
        truth, found, merits = (np.arange(len(train)), labels), {}, {}
        for order, (name, feature), copies in product(ORDERS, FEATURES.items(), (False, True)):
            known = self._known[: None if copies else 1, train, :order]
            apart = np.min([cdist(feature(queries[:, :order]), feature(k)) for k in known], 0)
            np.fill_diagonal(apart, 1e6)
            nearest = np.stack([apart[:, labels == k].min(1) for k in range(len(classes))], 1)
            each = softmax(-SHARPNESSES[:, None, None] * np.log(nearest + 1e-9), -1)
            losses = -np.log(each[:, *truth] + 1e-15).mean(1)
            chosen, key = each[losses.argmin()], f"{order} {name}{self.COPIES * copies}"
            found[key] = pd.DataFrame(chosen[len(train) :], columns=classes)
            merits[key] = (chosen[: len(train)].argmax(1) == labels).mean(), -losses.min()
        validated = found[max(merits, key=merits.__getitem__)]
        return {self.USUAL: found["10 signed"], self.VALIDATED: validated} | found
