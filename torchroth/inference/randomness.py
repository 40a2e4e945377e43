"""Draws from an explicit generator, without the checks in `torch.distributions` that sync."""

from collections.abc import Sequence

import torch
from torch import Tensor


class Random:
    """A stream of random numbers on one device. Draws are float64 unless asked otherwise."""

    def __init__(self, seed: int, device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        # The meta device has no generator of its own and draws nothing.
        self.generator = torch.Generator("cpu" if self.device.type == "meta" else self.device)
        self.generator.manual_seed(seed)

    def normal(self, shape: Sequence[int], dtype: torch.dtype = torch.float64) -> Tensor:
        # Single precision draws are several times quicker, and fine enough.
        return torch.randn(tuple(shape), generator=self.generator, device=self.device).to(dtype)

    def complex_normal(self, shape: Sequence[int]) -> Tensor:
        """Real and imaginary parts each have variance one."""
        return torch.view_as_complex(self.normal((*shape, 2)))

    def uniform(self, shape: Sequence[int], dtype: torch.dtype = torch.float64) -> Tensor:
        """Never zero, which single precision gives often enough to pick an impossible option."""
        draw = torch.rand(tuple(shape), generator=self.generator, device=self.device, dtype=dtype)
        return draw.clamp_min_(torch.finfo(dtype).eps / 4)

    def gamma(self, shape: Tensor, rate: Tensor) -> Tensor:
        shape = shape.double().expand(rate.shape).contiguous()
        return torch._standard_gamma(shape, generator=self.generator) / rate

    def categorical(self, logits: Tensor) -> Tensor:
        """An index into the last axis, by the Gumbel-max trick."""
        return (logits - self.uniform(logits.shape).log().neg().log()).argmax(-1)

    def accept(self, log_ratio: Tensor) -> Tensor:
        """The Metropolis-Hastings decision. A ratio that is NaN rejects."""
        return self.uniform(log_ratio.shape).log() < log_ratio
