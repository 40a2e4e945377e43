"""Procrustes alignment of outlines held as `(..., points)` complex numbers.

As complex numbers the best rotation is the argument of an inner product (Dryden and Mardia 1998,
chapter 3). Sizes are matched, not regressed, so that an outline which fits badly is not shrunk.
"""

from torch import Tensor


def radius(outlines: Tensor) -> Tensor:
    """`(..., 1)` the root mean square distance of centred points from the origin."""
    return (outlines.real**2 + outlines.imag**2).mean(-1, keepdim=True).sqrt()


def centred(outlines: Tensor) -> Tensor:
    return outlines - outlines.mean(-1, keepdim=True)


def similarity(source: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The `(..., 1)` factor and offset that lay `source` on `target`, point for point."""
    moving, fixed = centred(source), centred(target)
    factor = (fixed * moving.conj()).sum(-1, keepdim=True).sgn() * radius(fixed) / radius(moving)
    return factor, target.mean(-1, keepdim=True) - factor * source.mean(-1, keepdim=True)
