"""Activity refinement over frames: Lines 2-6 and 20 of Algorithm 1, in log-odds."""

import torch
from torch import Tensor

from unfolded_gamp.system.activity import MarkovChain

# Odds of e^±60 are certainty in either precision, and their products stay inside float32.
_CERTAIN = 60.0


def _odds(log_odds: Tensor) -> Tensor:
    return log_odds.clamp(-_CERTAIN, _CERTAIN).exp()


def step_forward(belief: Tensor, chain: MarkovChain) -> Tensor:
    """Line 2: from a frame's belief (Line 3) to the next frame's prior. Both [..., N] log-odds."""
    odds, alpha, beta = _odds(belief), chain.p_start, chain.p_stay
    return (torch.addcmul(alpha, odds, beta) / torch.addcmul(1 - alpha, odds, 1 - beta)).log()


def step_backward(likelihood: Tensor, chain: MarkovChain) -> Tensor:
    """Line 5: from what a frame and its future say (Line 4) to the message for the frame before."""
    odds, alpha, beta = _odds(likelihood), chain.p_start, chain.p_stay
    return (torch.addcmul(1 - beta, odds, beta) / torch.addcmul(1 - alpha, odds, alpha)).log()


def steady_prior(chain: MarkovChain, windows: int, n_users: int) -> Tensor:
    """[B, N] log-odds of p_a: the forward message into a window that has no past."""
    return chain.p_active.logit().expand(windows, n_users)


def carry_forward(evidence: Tensor, chain: MarkovChain, prior: Tensor) -> Tensor:
    """The forward message, [B, N], that leaves the frames of ``evidence`` [B, T, N]."""
    for frame in evidence.unbind(1):
        prior = step_forward(prior + frame, chain)
    return prior


def chain_messages(evidence: Tensor, chain: MarkovChain, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Lines 2-5: each frame's forward belief, own evidence included, and its backward message."""
    frames = evidence.unbind(1)
    beliefs = [prior + frames[0]]
    backward = [torch.zeros_like(frames[0])]
    for following, later in zip(frames[1:], frames[:0:-1], strict=True):
        beliefs.append(step_forward(beliefs[-1], chain) + following)
        backward.append(step_backward(backward[-1] + later, chain))
    return torch.stack(beliefs, 1), torch.stack(backward[::-1], 1)


def refine_activity(evidence: Tensor, chain: MarkovChain, prior: Tensor) -> Tensor:
    """Lines 6 and 20: posterior log-odds [B, T, N] from fused evidence [B, T, N] and the prior [B, N]."""
    beliefs, backward = chain_messages(evidence, chain, prior)
    return beliefs + backward
