"""Placements: the mirror, start, rotation and warp that take an outline to a template.

Nothing here is told of groups, replicates or covariates. An *outline* is a clockwise curve's
complex Fourier coefficients in the order k = -1, 1, -2, 2, ..., with no centre.
"""
