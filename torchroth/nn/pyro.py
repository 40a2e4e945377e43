"""The shape process and its point clouds, as parts of a user's own Pyro model."""

from typing import Any, ClassVar

import pyro
import torch
from pyro.distributions import Normal, TorchDistribution, constraints
from torch import Tensor

from torchroth import geometry
from torchroth.geometry.fourier import degree_of
from torchroth.nn.cloud import point_log_density
from torchroth.nn.common import narrow, require_positive, widen
from torchroth.process.shape_process import ShapeProcess


def sample_shape(name: str, process: ShapeProcess) -> Tensor:
    """Draw `(*batch, J, 2)` control points inside a Pyro model, one shape for each plate index.

    The latent site is `{name}_noise`, a standard normal vector: it suits any autoguide, and stays
    regular when symmetry or a zero spread makes the deformations' covariance singular. The control
    points are recorded at the deterministic site `name`.
    """
    zero = torch.zeros((), dtype=process.dtype, device=process.device)
    standard = Normal(zero, 1.0).expand((*process.batch_shape, process.noise_size)).to_event(1)
    return pyro.deterministic(name, process(pyro.sample(f"{name}_noise", standard)), event_dim=2)


class BoundaryPoint(TorchDistribution):
    """One point, uniform along a curve, plus isotropic noise. Its place on the curve is summed out.

    The batch dimensions of `control` `(*batch, J, 2)` and `noise` `(*batch,)` follow Pyro's plates:
    give the points the rightmost plate, and use `.mask(valid)` for padded clouds. Like every Pyro
    distribution it draws from the generator that `pyro.set_rng_seed` sets.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"noise": constraints.positive}  # type: ignore[misc]
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        control: Tensor,
        noise: Tensor | float,
        *,
        nodes: int = 128,
        validate_args: bool | None = None,
    ) -> None:
        degree_of(control)
        require_positive(nodes=nodes)
        self.control, self.nodes = control, nodes
        self.noise = torch.as_tensor(noise, dtype=control.dtype, device=control.device)
        batch = torch.broadcast_shapes(control.shape[:-2], self.noise.shape)
        super().__init__(batch, torch.Size([2]), validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "BoundaryPoint":
        # The curve is left unexpanded, so that it is evaluated once and not once for each point.
        noise = self.noise.expand(batch_shape)
        return BoundaryPoint(self.control, noise, nodes=self.nodes, validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        errors = self.control.new_empty(self._extended_shape(torch.Size(sample_shape))).normal_()
        perimeter = geometry.perimeter(self.control, nodes=self.nodes)
        lengths = torch.rand_like(errors[..., :1]) * perimeter[..., None]
        t = geometry.inverse_arc_length(self.control, lengths, nodes=self.nodes)
        return geometry.curve(self.control, t)[..., 0, :] + self.noise[..., None] * errors

    def log_prob(self, value: Tensor) -> Tensor:
        control = widen(self.control)
        points, noise = value.to(control.dtype)[..., None, :], self.noise.to(control.dtype)
        return narrow(point_log_density(control, points, noise, self.nodes)[..., 0], self.control)
