"""Noticing that a device has moved, by Page's cumulative sum.

Under what was learned of its old place, a device that has moved is often missed, so its sightings would never show the
change. This test needs no detection. It compares the likelihood of each frame's signals under the learned links with
that under links of any direction and of another gain.
"""

import math

import torch
from torch import Tensor

from unfolded_gamp.detectors.inference import Beliefs
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.layout.block import Block, sum_antennas
from unfolded_gamp.model.activity.base import log_likelihood
from unfolded_gamp.model.channel.isotropic import gaussian_slab

# The gains of a device that has moved, over those that were learned.
_FACTORS = (0.01, 0.1, 1.0, 10.0)
# The nats that show a move, and the most that one frame adds: measured channels have their odd frames.
_MOVED, _MOST_A_FRAME = 9.0, 6.0


def surprises(beliefs: Beliefs) -> Tensor:
    """[B, T, N]: by how many nats each user's frame is likelier if it has moved. ``beliefs`` are `as_learned`."""
    network, state = beliefs.network, beliefs.state
    moved = network.fuse(map(_evidence_anywhere, network.blocks, beliefs.extrinsics), *state.llr.shape[:2])
    prior = network.by_user(state.llr - state.evidence).double()
    before, after = (log_likelihood(prior, network.by_user(each).double()) for each in (state.evidence, moved))
    return (after - before).nan_to_num(0, 0, 0).clamp(max=_MOST_A_FRAME)


def after_frames(sums: Tensor, found: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's cumulative sum, [N], after the `surprises` ``found``, [frames, N]; and who has moved, [N] bool."""
    moved = torch.zeros_like(sums, dtype=torch.bool)
    for frame in found:
        sums = (sums + frame).clamp(min=0)
        moved |= sums > _MOVED
    return torch.where(moved, 0, sums), moved


def _evidence_anywhere(block: Block, extrinsic: Extrinsic) -> Tensor:
    slabs = (gaussian_slab(extrinsic.mean, extrinsic.variance, factor * block.gains) for factor in _FACTORS)
    evidence = torch.stack([sum_antennas(slab.evidence) for slab in slabs]).logsumexp(0) - math.log(len(_FACTORS))
    return torch.where(sum_antennas(extrinsic.antennas) * block.gains > 0, evidence, 0)
