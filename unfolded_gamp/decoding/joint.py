"""Activity, channels and symbols together, by expectation propagation.

A round takes one linear step on the pilots and one on each symbol's samples. `symbols` then puts together what they say
of each user. What other frames say of its activity stays as the detector left it.

Every round factors an L×L and an S×S matrix at each AP. The method gains little where a packet has one unspread symbol.
Where nearly all packets are lost anyway, it can invent a few more than `linear`. A phase ramp at a low SNR costs both
decoders many packets.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.decoding.candidates import LOWEST_LLR
from unfolded_gamp.decoding.frames import Frames, Pilots
from unfolded_gamp.decoding.linear_step import Factors, Solved, slope_and_variance, solve, squared
from unfolded_gamp.decoding.pilots import Channels
from unfolded_gamp.decoding.ramps import Ramps
from unfolded_gamp.decoding.symbols import Folded, Gaussian, SymbolDenoiser, by_part, joined, scaled, split
from unfolded_gamp.gamp.prior import probability_of
from unfolded_gamp.system.payload import Constellation

# Users who share samples confirm each other's guesses. The bits' LLRs are calibrated if what is left of the others
# counts this much more, as measured on spread and unspread data, on one AP and on seven.
_WARINESS = 0.7
# The squared overlap of an outsider's code with the most alike candidate's, in units of 1/S; and its chance to send.
_LEAK, _LEAK_CHANCE = 2.0, 0.1
# Up to these sizes each symbol has its own Σ, which saves a third of the packets that an overloaded array loses.
SHORT_CODES, _FEW_LINKS = 4, 48


class Refined(NamedTuple):
    """Of the candidates.

    Attributes:
        evidence: [F, C], of activity, from the frame's pilots and data.
        estimates: [F, U, K, M], the mean of x, whether its user is active or not.
        bit_llr: [J, F, C, bits a symbol].
        misfit: [F], the noise that is left in the data or the pilots, over what the pilots alone had left.
    """

    evidence: Tensor
    estimates: Tensor
    bit_llr: Tensor
    misfit: Tensor


def refine(frames: Frames, first: Pilots, *, rounds: int, outsiders: Tensor) -> Refined:
    """``outsiders``, [U], is the strongest gain outside each AP's coverage."""
    leak = (_LEAK * outsiders / len(frames.payload.spreading))[:, None, None]
    candidates, pilots = frames.candidates, first
    leaks = bool(candidates.network.sum_over_ranks(leak.sum()))
    # Data cannot say whose they are where codes are alike. So they speak only of users whom the pilots leave a chance.
    possible = frames.active | (frames.prior + pilots.evidence > LOWEST_LLR)
    frames = replace(frames, codes=frames.codes * candidates.spread(possible)[:, :, None])
    denoiser = SymbolDenoiser.of(candidates, frames.constellation, frames.data.antennas)
    channels, ramps = pilots.channels, pilots.ramps
    factors = frames.unknown_symbols(channels, candidates.spread(frames.probability))
    data = frames.data_at_first(pilots, factors)
    for remaining in reversed(range(rounds)):
        directions = frames.directions(channels)
        solved = solve(data, frames.codes_under(ramps), factors, directions if data.alive.shape[-1] > 1 else None)
        data, along = solved.samples, directions.vectors
        seen = _extrinsic(factors, solved, along)
        prior = Gaussian(split(pilots.channels.mean, along), torch.stack([pilots.channels.variance] * 2, -1))
        folded, ramps, steadied = _denoise(denoiser, prior, seen, ramps=pilots.ramps, frames=frames)
        evidence = pilots.evidence + (_beside_outsiders(denoiser, folded, prior, leak) if leaks else folded.evidence)
        probability = probability_of(frames.prior + evidence)
        by_link = candidates.spread(probability)
        variance = (folded.channels.variance * denoiser.dimensions).sum(-1) / data.antennas[..., None]
        channels = Channels(joined(folded.channels.mean, along), variance)
        if remaining:
            new = _next_factors(folded.signals, seen, by_link, denoiser.dimensions, along)
            apart = len(frames.codes[0, 0]) <= SHORT_CODES and directions.most <= _FEW_LINKS
            factors = factors.towards(new if apart else new._replace(variance=new.variance.mean(0, keepdim=True)))
        if remaining and (look := pilots.look) is not None:
            towards = look.factors.towards(look.next_factors(channels, by_link))
            pilots = frames.look(look.solved.samples, towards, ramps, probability)
    misfit = frames.misfit(torch.maximum(data.noise, pilots.noise), first)
    wary = steadied._replace(variance=steadied.variance + _WARINESS * (solved.tau - solved.alone))
    bit_llr = _bit_llr(denoiser, denoiser(prior, wary).log_likelihoods, prior, wary)
    return Refined(evidence, by_link[..., None] * channels.mean, bit_llr, misfit)


def _extrinsic(factors: Factors, solved: Solved, directions: Tensor) -> Gaussian:
    mean = split(factors.mean, directions) + scaled(split(solved.matched, directions), solved.information.reciprocal())
    return Gaussian(mean, solved.tau.expand(len(mean), -1, -1, -1, -1))


def _denoise(
    denoiser: SymbolDenoiser, prior: Gaussian, seen: Gaussian, *, ramps: Ramps | None, frames: Frames
) -> tuple[Folded, Ramps | None, Gaussian]:
    """With the ramps that the symbols suggest, and what is ``seen`` once those are taken out."""
    if ramps is None:
        return denoiser(prior, seen), None, seen
    candidates, powers = denoiser.candidates, by_part(squared(prior.mean))
    inverse = (seen.variance + prior.variance).reciprocal()
    matched = torch.view_as_real((by_part(prior.mean.conj() * seen.mean) * inverse).sum(-1))
    matched, energies = (candidates.fuse(each, axis=1) for each in (matched, (powers * inverse).sum(-1)))
    ramps = ramps.from_symbols(torch.view_as_complex(matched), energies, denoiser.constellation, frames.searched)
    phases = candidates.spread(ramps.phases, axis=1)[..., None]
    doubt = candidates.spread(ramps.phase_variances, axis=1)[..., None] * powers
    steadied = Gaussian(seen.mean * phases.conj(), seen.variance + doubt)
    folded = denoiser(prior, steadied)
    # That doubt is no noise, which an inactive user would have too: it is a part of z, of which r says the most.
    share = doubt / steadied.variance
    mean = scaled(folded.signals.mean * phases, 1 - share) + scaled(seen.mean, share)
    variance = (1 - share).square() * folded.signals.variance + share * seen.variance
    received = by_part(squared(seen.mean)) * share / seen.variance
    regained = (received + denoiser.dimensions * (1 - share).log()).sum((0, -1))
    evidence = folded.evidence + candidates.fuse(regained)
    return folded._replace(evidence=evidence, signals=Gaussian(mean, variance)), ramps, steadied


def _beside_outsiders(denoiser: SymbolDenoiser, folded: Folded, prior: Gaussian, leak: Tensor) -> Tensor:
    """The data's evidence of activity, [F, C], given that a silent user's code also catches some of others'.

    A user outside coverage is no white noise. It sends true symbols through one channel, and passes for a weak user
    whose channel has the variance ``leak``.
    """
    found, before = folded.channels, prior.variance.reciprocal()
    precision = (found.variance.reciprocal() - before).clamp(min=0)
    weighted = scaled(found.mean, found.variance.reciprocal()) - scaled(prior.mean, before)

    def normaliser(variance: Tensor, energy: Tensor) -> Tensor:
        return energy * variance / (1 + variance * precision) - denoiser.dimensions * (variance * precision).log1p()

    own = normaliser(prior.variance, by_part(squared(scaled(prior.mean, before) + weighted)))
    own = own - by_part(squared(prior.mean)) * before
    gap = denoiser.candidates.fuse((normaliser(leak, by_part(squared(weighted))) - own).sum(-1))
    return -torch.logaddexp(-folded.evidence, gap + math.log(_LEAK_CHANCE))


def _next_factors(
    signals: Gaussian, seen: Gaussian, probability: Tensor, dimensions: Tensor, directions: Tensor
) -> Factors:
    """From the ``signals`` of active users, who are so with that ``probability``, [F, U, K]."""
    probability = probability[..., None]
    power = by_part(squared(signals.mean)) / dimensions.clamp(min=1)
    slope, variance = slope_and_variance(probability * (signals.variance + (1 - probability) * power), seen.variance)
    mean = scaled(signals.mean, probability / (1 - slope)) - scaled(seen.mean, slope / (1 - slope))
    return Factors(joined(mean, directions), variance)


def _bit_llr(denoiser: SymbolDenoiser, log_likelihoods: Tensor, prior: Gaussian, seen: Gaussian) -> Tensor:
    """No bit is surer than the pilot is of the packet's phase.

    The data fit as well if all symbols turn by a symmetry of the constellation, and the channel turns back. A Gaussian
    belief about the channel follows only one of those.
    """
    constellation, candidates = denoiser.constellation, denoiser.candidates
    decided = log_likelihoods.argmax(-1)
    symbols = candidates.spread(constellation.points[decided], axis=1)[..., None]
    precision = (squared(symbols) / seen.variance).sum(0)
    estimate = by_part(prior.mean.conj() * scaled(seen.mean, symbols.conj() / seen.variance).sum(0))
    agreement = candidates.fuse(torch.view_as_real((estimate / (1 + precision * prior.variance)).sum(-1)))
    turns, turned = _symmetries(constellation)
    weights = 2 * agreement @ torch.view_as_real(turns).T
    own = constellation.bit_llr(log_likelihoods)
    bits = constellation.bits[turned[decided]]
    ones, zeros = (weights[..., None].where(each, -torch.inf).logsumexp(-2) for each in (bits, ~bits))
    return torch.where((ones - zeros).abs() < own.abs(), ones - zeros, own)


def _symmetries(constellation: Constellation) -> tuple[Tensor, Tensor]:
    """The G turns that map the constellation onto itself, and the number of each point after each, [Q, G]."""
    points = constellation.points
    count = min(len(points), 4)
    turns = (2j * torch.pi / count * torch.arange(count, dtype=torch.float64, device=points.device)).exp()
    return turns, squared((points[:, None] * turns)[..., None] - points).argmin(-1)
