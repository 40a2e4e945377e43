"""What a population's members may differ by, beyond chance."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Design:
    """The columns of `Block.design`, and the classes of `Block.spread_class`.

    Attributes:
        fixed: The number of leading columns, for groups and covariates.
        replicates: The number that follow, whose effects share a learnt variance.
        spreads: The number of classes. The first has the population's covariance, and each other
            a learnt multiple of it.
        freedom: The degrees of freedom that the fixed effects use up. Their prior is wide on
            purpose, so as in REML (Harville 1974) they say nothing of the covariance.
    """

    fixed: int = 0
    replicates: int = 0
    spreads: int = 1
    freedom: float = 0.0

    @property
    def columns(self) -> int:
        return self.fixed + self.replicates
