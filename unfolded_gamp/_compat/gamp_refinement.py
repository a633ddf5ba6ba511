from torch import Tensor

from unfolded_gamp.gamp.refinement import _odds
from unfolded_gamp.system.activity import MarkovChain


def step_backward(likelihood: Tensor, chain: MarkovChain) -> Tensor:
    """Line 5: from what a frame and its future say (Line 4) to the message for the frame before."""
    odds, alpha, beta = _odds(likelihood), chain.p_start, chain.p_stay
    return ((1 - beta + odds * beta) / (1 - alpha + odds * alpha)).log()
