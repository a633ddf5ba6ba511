"""A prior with other weights in each layer."""

from typing import Any

from torch import Tensor, nn

from unfolded_gamp.errors import require, require_at_least
from unfolded_gamp.gamp.controls import Control
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.prior import ChannelPrior, Posterior
from unfolded_gamp.layout.block import Block
from unfolded_gamp.model.saved.weights import copy_of


class PerLayer(ChannelPrior, nn.Module):
    """Copies of a ``prior`` with weights, one for each of the first ``layers``. Later layers use the last copy."""

    def __init__(self, prior: ChannelPrior, layers: int) -> None:
        nn.Module.__init__(self)
        with_weights = isinstance(prior, ChannelPrior) and isinstance(prior, nn.Module)
        require(with_weights, f"PerLayer takes a Denoiser, or another prior that is an nn.Module, got {prior!r}")
        require_at_least("PerLayer's layers", layers, 1)
        copies: list[Any] = [copy_of(prior) for _ in range(layers)]
        self.copies: Any = nn.ModuleList(copies)

    @property
    def uses_covariances(self) -> bool:  # type: ignore[override]
        return self.copies[0].uses_covariances

    def in_layer(self, index: int, recipes_own: ChannelPrior) -> ChannelPrior:
        return self.copies[min(index, len(self.copies) - 1)].in_layer(index, recipes_own)

    def likelihood(self, block: Block, extrinsic: Extrinsic, scale: Control) -> Any:
        return self.copies[-1].likelihood(block, extrinsic, scale)

    def posterior(self, extrinsic: Extrinsic, slab: Any, log_odds: Tensor, scale: Control) -> Posterior:
        return self.copies[-1].posterior(extrinsic, slab, log_odds, scale)
