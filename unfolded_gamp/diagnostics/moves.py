"""Covariances that no longer hold, as when devices have moved.

A detector then bends a device's estimate to its old direction, or explains its signal by other users, so its own
estimates show little. The frames are detected again by the gains alone. Each user that is then sure to be active has a
likelihood ratio: of its links' directions under their covariances, against any direction. A user who has moved is one
of the second kind, and their share is fitted.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.diagnostics.examination import Context
from unfolded_gamp.diagnostics.figures import Excerpt
from unfolded_gamp.diagnostics.findings import Finding
from unfolded_gamp.diagnostics.links import ALIKE, SHORT_PILOTS
from unfolded_gamp.diagnostics.persistence import error_variance
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.network import Network

# The LLR from which the gains alone are sure of a user, and the most sightings of a block that are measured.
_SURE_LLR, _MOST_SIGHTINGS = 3.0, 512
# Real channels stray further than a covariance says. So this share of its gain is allowed in any direction.
_STRAY = 0.03
# False alarms are faint, so an estimate must have this share of the energy that its gain predicts.
_LEAST_ENERGY = 0.4
# No user counts for more, in nats. A false alarm has any direction too, so a smaller share of users is no fault.
_MOST_NATS, _LEAST_SHARE = 6.0, 0.03
# What a larger share must gain over that, in nats.
_CLEAR_NATS = 5.0
# In a crowded cell, the gains alone are sure of many false alarms. So a share below this counts only if the detector
# is in trouble too: its LLRs expect so many errors for each detection.
_MANY, _ERROR_SHARE = 0.5, 0.01


def moved_devices(network: Network, excerpt: Excerpt, detector: Detector, context: Context) -> Iterator[Finding]:
    """For a network with covariances and several antennas."""
    # The frames lie far apart, so the chain does not tie them.
    blocks = tuple(replace(block, beams=None) for block in network.blocks)
    undirected = replace(network, blocks=blocks, chain=network.chain.memoryless())
    result = detector(undirected, torch.from_numpy(excerpt.received)[None])
    sure, flat = result.llr[0] > _SURE_LLR, network.flat
    nats = torch.zeros_like(result.llr[0], dtype=torch.float64)
    for number, (block, means) in enumerate(zip(flat.blocks, flat.means(result.estimates), strict=True)):
        noise = [error_variance(undirected, number, row) for row in range(len(block.counts))]
        frames, users, own = _direction_nats(block, means, sure, nats.new_tensor(noise))
        nats.index_put_((frames, users), own, accumulate=True)
    # A user's frames repeat one direction, and often one mistake, so they count as one.
    seen = (nats != 0).sum(0)
    odds = (-(nats.sum(0) / seen)[seen > 0].clamp(-_MOST_NATS, _MOST_NATS)).exp().cpu().numpy()
    shares = np.linspace(_LEAST_SHARE, 1, 20)
    likelihoods = np.log1p(shares[:, None] * (odds - 1)).sum(1)
    share = shares[likelihoods.argmax()]
    if likelihoods.max() > max(likelihoods[0], 0) + _CLEAR_NATS and (share > _MANY or _is_in_doubt(excerpt)):
        what = (
            f"about {share:.0%} of the strong users are heard from other directions than their "
            "covariances state, as when devices have moved"
        )
        yield context.site_finding("moved", what)


def _is_in_doubt(excerpt: Excerpt) -> bool:
    result = excerpt.result
    return result is not None and bool((-result.llr.abs()).sigmoid().sum() > _ERROR_SHARE * excerpt.active.sum())


def _direction_nats(block: Block, means: Tensor, sure: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For the strongest S links of ``sure`` users, [F, N]: the frame, the user, and ln of the likelihood ratio, [S].

    ``means`` is the block's x̂, and ``noise``, [G], the variance of each AP's errors. The direction u of CN(0, C) has
    the density 1 / (det C · (uᴴC⁻¹u)^M) against a uniform one.
    """
    beams = block.beams
    assert beams is not None
    energies = means[:, 0].square().sum(2)
    # With a dead antenna, a direction is another.
    usable = sure[:, block.users].transpose(0, 1) & (energies > 0).all(2)
    gains = block.gains.flatten(1)[:, None]
    usable &= energies.mean(2) > _LEAST_ENERGY * gains.square() / (gains + noise[:, None, None])
    strengths = (energies.sum(2) / noise[:, None, None]).where(usable, 0)
    strongest = strengths.flatten().topk(min(_MOST_SIGHTINGS, int(usable.sum()))).indices
    rows, frames, links = torch.unravel_index(strongest, strengths.shape)
    estimates = torch.complex(*beams.from_antennas(means)[rows, 0, frames, :, :, links].double().unbind(1))
    directions = estimates / estimates.norm(dim=1, keepdim=True)
    factors = torch.complex(*beams.factors[rows, 0, 0, :, :, :, links].double().unbind(1))
    if beams.steady is not None:
        factors[..., 0] *= (1 + beams.steady.flatten(1)[rows, links].square()).sqrt()[:, None]
    floors = (beams.floors + _STRAY * block.gains).flatten(1)[rows, links] + noise[rows]
    # C over its floor is I + F·Fᴴ, whose inverse and determinant come from the small I + Fᴴ·F.
    factors = factors / floors.sqrt()[:, None, None]
    root = torch.linalg.cholesky(
        factors.mH @ factors + torch.eye(beams.rank, dtype=factors.dtype, device=factors.device)
    )
    along = torch.linalg.solve_triangular(root, factors.mH @ directions[..., None], upper=False)
    log_determinant = 2 * root.diagonal(dim1=1, dim2=2).real.log().sum(1)
    nats = -log_determinant - directions.shape[1] * torch.log1p(-along.abs().square().sum((1, 2)))
    return frames, block.users[rows, links], nats.nan_to_num(0, 0, 0) * _are_distinct(block, rows, links)


def _are_distinct(block: Block, rows: Tensor, links: Tensor) -> Tensor:
    """[S] bool: no other link of its AP has a like pilot."""
    distinct = torch.ones_like(rows, dtype=torch.bool)
    if block.white_pilots and block.pilot_length > SHORT_PILOTS:
        return distinct
    for row in rows.unique().tolist():
        pilots, own = torch.complex(*block.pilots[row, :, : block.counts[row]].chunk(2)), rows == row
        distinct[own] = ((pilots[:, links[own]].mH @ pilots).abs().square() > ALIKE).sum(1) == 1
    return distinct
