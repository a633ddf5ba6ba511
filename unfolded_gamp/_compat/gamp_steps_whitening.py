"""The released name of `solve_lmmse`."""

from torch import Tensor

from unfolded_gamp.gamp.steps.whitening import Whitened, solve_lmmse
from unfolded_gamp.layout.block import Block


def whiten(block: Block, residual: Tensor, variance: Tensor, noise: Tensor, focus: int | None = None) -> Whitened:
    return solve_lmmse(block, residual, variance, noise, focus)
