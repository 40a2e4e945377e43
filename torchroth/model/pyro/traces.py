"""The sites of closed traces."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import as_real
from torchroth.model.block import at_placement
from torchroth.model.pyro.hierarchy import DataSites, Latent, complex_normal
from torchroth.model.traces import Traces


class TraceSites(DataSites[Traces]):
    def likelihood(self, latent: Latent) -> tuple[dist.TorchDistribution, Tensor]:
        """Harmonics past those that the chains hold are summed out."""
        prefix, hyper, mean, placement = latent
        block = self.block
        levels = block.levels
        held = mean.shape[-1]
        total = block.noise(hyper) + block.prior_variances(hyper)
        noise = levels.each(block.noise(hyper if block.design is None else 0 * hyper))
        variances = torch.cat([noise[..., :held], levels.each(total)[..., held:]], -1)
        if block.rivals is not None and placement is not None:
            # The data are as the first placement has them, and the others differ by known shifts.
            data = torch.stack([each.observed for each in block.rivals.blocks], -2)
            mean = mean - at_placement((data - data[..., :1, :])[..., :held], placement, 1)
        pyro.factor(prefix + "tied", block.tied * total.log() @ (levels.sizes * block.own))
        mean = pad(mean, (0, variances.shape[-1] - held))
        return complex_normal(mean, variances), as_real(block.observed)
