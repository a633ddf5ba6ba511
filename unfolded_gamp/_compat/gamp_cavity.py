"""``gamp.cavity`` of 4249390."""

from torch import Tensor

from unfolded_gamp._compat.gamp_layer import CavityLayer, cavity_step
from unfolded_gamp._compat.gamp_steps_ep import cavity_pays
from unfolded_gamp._compat.gamp_steps_whitening import whiten
from unfolded_gamp.layout.block import Block


def gaussian_scores(block: Block, residual: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """aᴴΣ⁻¹·residual and aᴴΣ⁻¹a for every link, with Σ = noise·I + A·diag(variance)·Aᴴ."""
    score, information, *_ = whiten(block, residual, variance, noise)
    return block.correlate(score), information
