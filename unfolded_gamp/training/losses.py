"""What a detector's training minimises.

Each layer has a logarithm of its decisions' cross-entropy, or of its channel estimates' NMSE, or their sum. As
logarithms, easy and hard deployments weigh alike, and so do the two terms. The loss is the last layer's, plus
``early_layer_weight`` times the mean of the earlier layers'. That keeps a stack usable when it is cut to fewer layers.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from unfolded_gamp.layout.network import Network
from unfolded_gamp.training.outputs import Outputs

DECISIONS, MSE, BOTH = LOSSES = "decisions", "mse", "both"
# Margins are squashed to this, so that a few wild LLRs cannot own the loss.
MARGIN_LIMIT = 12.0
# Below this cross-entropy the loss stops caring.
_NEGLIGIBLE_ENTROPY = 3e-3


@dataclass(frozen=True)
class Loss:
    kind: str
    early_layer_weight: float

    @property
    def of_decisions(self) -> bool:
        return self.kind != MSE

    @property
    def of_channels(self) -> bool:
        return self.kind != DECISIONS

    def means(self, outputs: Outputs, network: Network, *, activity: Tensor, channels: Tensor | None) -> Tensor:
        """[terms, layers], from the truth of all of a draw's frames. These are means over the windows."""
        terms = [_entropies(outputs.margins, activity[:, outputs.frames])] if self.of_decisions else []
        if self.of_channels:
            assert channels is not None
            by_layer = [*outputs.earlier_estimates, outputs.estimates]
            terms.append(_log_nmse(by_layer, channels[:, outputs.frames], network))
        return torch.stack(terms)

    def total(self, means: Tensor) -> Tensor:
        terms = list(means)
        if self.of_decisions:
            terms[0] = (1 + terms[0] / _NEGLIGIBLE_ENTROPY).log()
        by_layer = torch.stack(terms).sum(0)
        return by_layer[-1] + self.early_layer_weight * by_layer[:-1].sum() / max(len(by_layer) - 1, 1)


def _entropies(margins: list[Tensor], activity: Tensor) -> Tensor:
    """The decisions' mean cross-entropy, by layer."""
    squashed = MARGIN_LIMIT * (torch.stack(margins) / MARGIN_LIMIT).tanh()
    truth = activity.expand_as(squashed).to(squashed)
    return binary_cross_entropy_with_logits(squashed, truth, reduction="none").mean((1, 2, 3))


def _log_nmse(estimates: list[Tensor], channels: Tensor, network: Network) -> Tensor:
    """By layer, the mean over the frames, as `evaluate` takes it in dB. Tensors are [B, T, E, M]."""
    unit = network.link_scale.max()

    def log_energy(values: Tensor) -> Tensor:
        # One unit of noise keeps a frame without active users finite.
        return torch.view_as_real(values / unit).square().sum((2, 3, 4)).log1p().mean()

    return (torch.stack([log_energy(own - channels) for own in estimates]) - log_energy(channels)).to(network.dtype)
