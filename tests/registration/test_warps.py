"""The fit of a warp, whose derivatives are written out by hand."""

import numpy as np
import pytest
import torch
from outlines import EGG

from torchroth._util.linalg import as_real
from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import along
from torchroth.registration.elastic import template_about
from torchroth.registration.warps import PARAMETERS, WarpFitter, cost

EVEN = along(EGG[::-1], np.arange(256) / 256, closed=True)
OUTLINE = torch.tensor(np.fft.fft(EVEN, norm="forward")[harmonic_orders(24)[1:]]).to(torch.cfloat)


@pytest.mark.parametrize("keep_rotation", [False, True])
def test_a_planted_warp_is_found_in_a_few_steps(keep_rotation):
    """Wrong derivatives would still descend, but not this fast or this far."""
    none = torch.zeros(1, 0)
    fitter = WarpFitter(OUTLINE[None], none, keep_rotation)
    planted = torch.zeros(1, 1, PARAMETERS)
    planted[..., [0, 1, 3, 18]] = torch.tensor([0.1, 0.7, -0.6, 0.5])
    rough = template_about(OUTLINE, 0 * OUTLINE[None], none[0])
    truth = fitter.at(planted, rough)
    template = rough._replace(mean=truth.outlines[0, 0])
    found = fitter.fit(0 * planted, template, [0.01] + [0.0] * 6)
    assert (found.t - truth.t).abs().max() < 0.01
    assert as_real(found.outlines - template.mean).norm() < 1e-3
    assert cost(found, template.mean, template.weights) <= -truth.log_prior
