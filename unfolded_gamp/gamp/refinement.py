"""Activity refinement over frames: Lines 2-6 and 20 of Algorithm 1, in log-odds."""

import torch
from torch import Tensor

from unfolded_gamp.layout.network import Network
from unfolded_gamp.system.activity import MarkovChain

# Odds of e^±60 are certainty in either precision, and their products stay inside float32.
_CERTAIN = 60.0


def _odds(log_odds: Tensor) -> Tensor:
    return log_odds.clamp(-_CERTAIN, _CERTAIN).exp()


def step_forward(belief: Tensor, chain: MarkovChain) -> Tensor:
    """Line 2: from a frame's belief (Line 3) to the next frame's prior. Both [..., N] log-odds."""
    odds = _odds(belief)
    alpha, beta = chain.p_start, chain.p_stay
    return (torch.addcmul(alpha, odds, beta) / torch.addcmul(1 - alpha, odds, 1 - beta)).log()


def steady_prior(chain: MarkovChain, windows: int, n_users: int) -> Tensor:
    """[B, N] log-odds of p_a: the forward message into a window that has no past."""
    return chain.p_active.logit().expand(windows, n_users)


def carry_forward(evidence: Tensor, chain: MarkovChain, prior: Tensor) -> Tensor:
    """The forward message, [B, N], that leaves the frames of ``evidence``, which is as `Network.fuse` gives it."""
    for frame in evidence[..., : prior.shape[-1]].unbind(1):
        prior = step_forward(prior + frame, chain)
    return prior


def chain_messages(evidence: Tensor, chain: MarkovChain, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Lines 2-5: each frame's forward belief, own evidence included, and its backward message."""
    # Lines 2 and 5 are both ratios of two lines in the odds, so they run side by side.
    alpha, beta = torch.broadcast_tensors(chain.p_start, chain.p_stay)
    idle, stop = 1 - alpha, 1 - beta
    # Each is [above or below, forward or backward, 1, N or 1].
    offsets, slopes = torch.stack([alpha, stop, idle, idle, beta, beta, stop, alpha]).view(2, 2, 2, 1, -1)
    messages = [torch.stack([prior.expand_as(evidence[:, 0]), torch.zeros_like(evidence[:, 0])])]
    for frame in torch.stack([evidence, evidence.flip(1)]).unbind(2)[:-1]:
        above, below = torch.addcmul(offsets, _odds(messages[-1] + frame), slopes)
        messages.append((above / below).log())
    forward, backward = torch.stack(messages, 2)
    return forward + evidence, backward.flip(1)


def refine_activity(evidence: Tensor, chain: MarkovChain, prior: Tensor) -> Tensor:
    """Lines 6 and 20: posterior log-odds [B, T, N] from fused evidence [B, T, N] and the prior [B, N]."""
    beliefs, backward = chain_messages(evidence, chain, prior)
    return beliefs + backward


def refine(network: Network, evidence: Tensor, prior: Tensor, correction: Tensor | None = None) -> Tensor:
    """`refine_activity` for what `Network.fuse` returns: the posterior log-odds of each of its hypotheses.

    A traffic model takes part in one of two ways. A ``prior`` for every frame, [B, T, N], replaces the chain. A
    ``correction``, [B, T, N], is added to the chain's messages, and is not passed along the chain.
    A late device has one chain, and one delay at a time, which is uniform and drawn anew in each frame.
    """
    if prior.ndim == evidence.ndim:
        llr = network.by_user(evidence) + prior
    else:
        llr = refine_activity(network.by_user(evidence), network.chain, prior)
    if correction is not None:
        llr = llr + correction
    if not network.max_delay:
        return llr
    llr = llr[:, :, None]
    by_delay = evidence[..., network.n_users :].unflatten(2, (-1, network.n_users))
    # Log-probabilities of "idle" and of each delay, up to a constant. Each delay is then set against all the rest.
    states = torch.cat([-llr, by_delay.log_softmax(2)], 2)
    best, place = states.max(2, keepdim=True)
    is_best = torch.zeros_like(states, dtype=torch.bool).scatter_(2, place, True)
    rivals = states.masked_fill(is_best, -torch.inf).logsumexp(2, keepdim=True)
    odds = (states - best).clamp(min=-_CERTAIN).exp()
    rest = torch.where(is_best, rivals, (odds.sum(2, keepdim=True) - odds).clamp(min=1).log() + best)
    return torch.cat([llr, (states - rest)[:, :, 1:]], 2).flatten(2)
