"""How strongly each harmonic of the control polygon reaches a Roth curve."""

import torch
from torch import Tensor


def harmonic_gains(
    degree: int, *, dtype: torch.dtype = torch.float64, device: torch.device | str | None = None
) -> Tensor:
    """`C(2n, n - k) / C(2n, n)` for `k = 0 ... n`, as a running product that cannot overflow."""
    k = torch.arange(1, degree + 1, dtype=torch.float64, device=device)
    ratios = (degree - k + 1) / (degree + k)
    return torch.cat([ratios.new_ones(1), ratios.cumprod(0)]).to(dtype)
