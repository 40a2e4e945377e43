"""Binary masks and label images: telling them from photographs, and finding their objects."""

import numpy as np
from skimage import measure

from torchroth.errors import TorchrothError
from torchroth.readers.pictures import Picture

_MOST_CLASSES = 16


def is_segmented(codes: np.ndarray) -> bool:
    """Whether the picture is made of flat patches, as no photograph is."""
    values, index, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    if len(values) <= 2:
        return True
    if (values != np.round(values.astype(float))).any():
        return False
    index = index.reshape(codes.shape)
    corner = index[:-1, :-1]
    flat = (corner == index[1:, :-1]) & (corner == index[:-1, 1:]) & (corner == index[1:, 1:])
    # Each value has one vote, so a dark or saturated background cannot outweigh the rest.
    is_flat = np.median(np.bincount(corner[flat], minlength=len(values)) / sizes) >= 0.4
    # Labels from a threshold are mostly specks, but step straight to the background.
    steps = index[:, 1:] != index[:, :-1]
    background = index == sizes.argmax()
    is_abrupt = np.sum(background[:, 1:] != background[:, :-1]) > 0.75 * steps.sum()
    if not (is_flat or is_abrupt):
        return False
    # An enlarged photograph is flat too, but each of its values is strewn over many patches.
    patches = measure.label(index, background=sizes.argmax(), connectivity=2).max()
    return bool(is_flat and len(values) <= _MOST_CLASSES) or patches <= 3 * len(values)


def label_objects(picture: Picture, kind: str, notices: list[str]) -> np.ndarray:
    """Whole numbers with 0 for the background. `kind` is "mask", "labels" or "auto"."""
    where, codes = picture.where, picture.codes
    if kind == "mask" and not is_segmented(codes):
        level = (picture.grey.min() + picture.grey.max()) / 2
        notices.append(f"{where}: has many grey levels, and was cut at {level:g} to make a mask.")
        codes = picture.grey > level
    values = np.unique(codes)
    if len(values) == 1:
        raise blank(picture)
    rim = np.concatenate([codes[0], codes[-1], codes[:, 0], codes[:, -1]])
    rim_values, rim_counts = np.unique(rim, return_counts=True)
    background = rim_values[rim_counts.argmax()]
    if 0 in values and (len(values) > 2 or kind == "labels" or rim_counts.max() < 0.75 * len(rim)):
        background = 0
    if background != 0:
        notices.append(f"{where}: the value along its edge, not 0, was taken as the background.")
    objects = codes != background
    if kind == "mask" or (kind == "auto" and len(values) == 2):
        return measure.label(objects, connectivity=2)
    kept = values[values != background].astype(float)
    if picture.mixed_channels and kept.max() > 255:
        are_names = False  # packed colours, not palette entries
    else:
        are_names = kept.min() > 0 and kept.max() < 2**53 and bool((kept == kept.round()).all())
    labels = codes if are_names else np.searchsorted(values[values != background], codes) + 1
    return np.where(objects, labels, 0).astype(np.int64)


def blank(picture: Picture) -> TorchrothError:
    return TorchrothError(
        f"{picture.where}: the picture is blank, with every pixel at {picture.grey.flat[0]:g}. "
        "If the file has others, try another `channel` or `page`."
    )
