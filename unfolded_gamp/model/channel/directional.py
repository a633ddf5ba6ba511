"""A Bernoulli-Gaussian prior with a covariance R for each link, in place of Lines 16-18.

r̂ = x + CN(0, S), both in the AP's beams, with S diagonal. With R = floor·I + F·Fᴴ and D = S + floor·I, Woodbury's
identity leaves only H = I + Fᴴ·D⁻¹·F to invert. R + S itself is never formed: in single precision a strong link of
rank one would round S away.

Where links have a steady part, R is the covariance of the rest, and `steady` adds to these results.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_gamp.gamp.controls import Control
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.prior import ChannelPrior, probability_of
from unfolded_gamp.layout.beams import Beams
from unfolded_gamp.layout.block import PART, Block, power, sum_antennas
from unfolded_gamp.model.channel.steady import common_phase


@dataclass(frozen=True)
class DirectedSlab:
    """What r̂ says about a link, supposing that its user is active.

    Attributes:
        mean: R·(R + S)⁻¹·r̂, [G, B, T, 2, M, E].
        slope: the diagonal of R·(R + S)⁻¹, [G, B, T, 1, M, E].
        evidence: r̂ᴴ·[S⁻¹ - (R + S)⁻¹]·r̂ - ln det(R + S) + ln det S, [G, B, T, 1, 1, E].
    """

    mean: Tensor
    slope: Tensor
    evidence: Tensor


def directed_slab(beams: Beams, pseudo: Tensor, variance: Tensor) -> DirectedSlab:
    """For r̂ ``pseudo`` and the diagonal of S, ``variance``, which an AP's links may share."""
    inverse = (variance + beams.floors).reciprocal_()  # D⁻¹
    noise_share, floor_share = variance * inverse, beams.floors * inverse
    solver, log_determinant = _invert_above_identity(_apply(beams.row_products, inverse.squeeze(PART)), beams.rank)
    matched = _apply(beams.real_factors, (pseudo * inverse).flatten(3, 4))  # Fᴴ·D⁻¹·r̂
    solved = (solver * torch.complex(*matched.chunk(2, -2))[..., None, :, :]).sum(-2)
    evidence = (matched * torch.cat([solved.real, solved.imag], -2)).sum(-2) - log_determinant
    if beams.steady is not None:
        solved, solver, added = common_phase(beams.steady, solved, solver)
        evidence = evidence + added
    solved = torch.cat([solved.real, solved.imag], -2)
    directed = _apply(beams.real_factors.transpose(-3, -2), solved).view(pseudo.shape)
    spread = _apply(beams.row_products.transpose(-3, -2), (solver.real + solver.imag).flatten(-3, -2))  # of F·H⁻¹·Fᴴ
    by_floor = sum_antennas(torch.addcmul(noise_share.log(), power(pseudo), floor_share / variance))
    return DirectedSlab(
        mean=(directed * noise_share).addcmul_(pseudo, floor_share),
        slope=torch.addcmul(floor_share, noise_share * inverse, spread.clamp(min=0).unsqueeze(PART)),
        evidence=by_floor + evidence[..., None, None, :],
    )


def _apply(table: Tensor, values: Tensor) -> Tensor:
    """Σ_j table[j, k]·values[j] for every link: [..., J, K, E] and [..., J, E] to [..., K, E].

    With the links last this is a few long passes, where a batched product would make one tiny call a link.
    """
    rows, entries = table.unbind(-3), values.split(1, -2)
    total = rows[0] * entries[0]
    for row, value in zip(rows[1:], entries[1:], strict=True):
        total.addcmul_(row, value)
    return total


def _invert_above_identity(packed: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """H⁻¹, [..., rank, rank, E] complex, and ln det H, for H - I packed as in `Beams.row_products`.

    The inverse grows by one row and column at a time. No pivot is below 1, so none can fail.
    """
    square = packed.unflatten(-2, (rank, rank))
    pivot = 1 + square[..., :1, :1, :]
    inverse = pivot.reciprocal().to(packed.dtype.to_complex())
    log_determinant = pivot.log()
    for size in range(1, rank):
        above, beside = square[..., :size, size, :], square[..., size, :size, :]
        column = torch.complex((above + beside) / 2, (above - beside) / 2)
        solved = (inverse * column[..., None, :, :]).sum(-2)
        known = (column.conj() * solved).real.sum(-2, keepdim=True)
        pivot = 1 + (square[..., size, size, None, :] - known).clamp(min=0)
        border = torch.cat([solved, -torch.ones_like(solved[..., :1, :])], -2)
        grown = (border * pivot.reciprocal())[..., :, None, :] * border.conj()[..., None, :, :]
        grown[..., :size, :size, :] += inverse
        inverse = grown
        log_determinant = log_determinant + pivot.log()[..., None, :]
    return inverse, log_determinant[..., 0, 0, :]


@dataclass(frozen=True)
class BeamPosterior:
    """In the AP's beams, with a variance for each. ``uncertainty`` is ϖ·(1 - ϖ), times the scale of the evidence."""

    extrinsic: Extrinsic
    slab: DirectedSlab
    probability: Tensor
    uncertainty: Tensor

    def variance(self) -> Tensor:
        within = self.slab.slope * self.extrinsic.variance * self.probability
        return within.addcmul_(power(self.slab.mean), self.uncertainty)

    def total_variance(self) -> Tensor:
        return self.variance().sum(-1, keepdim=True)

    def cross_antenna(self, score: Tensor) -> Tensor:
        """Nothing: the beams are chosen so that the links' summed covariance is about diagonal."""
        return torch.zeros_like(score)

    def mean(self) -> Tensor:
        return self.slab.mean * self.probability


class CovariancePrior(ChannelPrior):
    """Needs `Block.beams`, and an `Extrinsic` in those beams."""

    def likelihood(self, block: Block, extrinsic: Extrinsic, scale: Control) -> DirectedSlab:
        assert block.beams is not None
        slab = directed_slab(block.beams, extrinsic.mean, extrinsic.variance)
        return DirectedSlab(slab.mean, slab.slope, slab.evidence * (scale * extrinsic.antennas.clamp(max=1)))

    def posterior(self, extrinsic: Extrinsic, slab: DirectedSlab, log_odds: Tensor, scale: Control) -> BeamPosterior:
        probability = probability_of(log_odds)
        return BeamPosterior(extrinsic, slab, probability, uncertainty=probability * (1 - probability) * scale)
