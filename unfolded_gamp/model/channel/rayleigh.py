"""The paper's channels, which are every detector's by default."""

from unfolded_gamp.gamp.prior import ChannelPrior
from unfolded_gamp.model.channel.directional import CovariancePrior
from unfolded_gamp.model.channel.isotropic import IsotropicPrior, PaperPrior


class RayleighPrior(IsotropicPrior):
    """An active link is CN(0, gain·I), or has its covariance where the network holds one."""

    uses_covariances = True

    def in_layer(self, index: int, recipes_own: ChannelPrior) -> ChannelPrior:
        return recipes_own if is_rayleigh(recipes_own) else self


def is_rayleigh(prior: ChannelPrior) -> bool:
    """Whether it is this distribution, in the form that one of our steps needs."""
    return type(prior) in (RayleighPrior, IsotropicPrior, PaperPrior, CovariancePrior)
