"""How far a correction to the Markov chain counts: the probability that the traffic is as the correction expects.

That is a hidden state, which rarely changes. Its evidence in a frame is the `advantage` of all users together, so a
frame or two overturn it, however long it has held. Each cell has such a state. So has the whole network, which shows a
change that is too slight in any one cell. Log-odds of these states are called *trust*.
"""

import torch
from torch import Tensor

from unfolded_gamp.gamp.refinement import chain_messages, step_forward
from unfolded_gamp.model.activity.base import log_likelihood
from unfolded_gamp.model.activity.features import CERTAIN
from unfolded_gamp.system.activity import MarkovChain

# The chance in each frame that the traffic changes. Its logarithm bounds the trust, and so what a change must outweigh.
_CHANGE = 1e-3


def advantage(chain: Tensor, correction: Tensor, evidence: Tensor) -> Tensor:
    """The nats by which the correction makes the signals likelier."""
    evidence = evidence.clamp(-CERTAIN, CERTAIN)
    return log_likelihood(chain + correction, evidence) - log_likelihood(chain, evidence)


def trust_after(trust: Tensor, gained: Tensor) -> Tensor:
    """For the next frame, from that for a frame in which the correction has ``gained`` so many nats."""
    return step_forward(trust + gained, _states(trust))


def trust_from_others(gained: Tensor) -> Tensor:
    """[T, N], from what each user-frame has ``gained``, [T, N]. None counts its own."""
    by_frame = gained.sum(1)[None, :, None]
    beliefs, backward = chain_messages(by_frame, _states(gained), gained.new_zeros(1, 1))
    return (beliefs + backward)[0] - gained


def _states(like: Tensor) -> MarkovChain:
    change = torch.full((1,), _CHANGE, dtype=like.dtype, device=like.device)
    return MarkovChain(p_active=torch.full_like(change, 0.5), p_stay=1 - change, p_start=change)
