"""Output channels: Lines 10-13 and 19 of Algorithm 1. Shapes follow `layout.block`."""

import torch
from torch import Tensor

from unfolded_gamp.gamp.truncated import truncated_moments
from unfolded_gamp.layout.block import PART, power
from unfolded_gamp.layout.observation import Observation

# A sample deep inside a wide cell carries no information, yet Line 14 divides by the sum of ν^s.
_LEAST_INFORMATION = 1e-6
# In units of the stated noise variance. Noiseless input would otherwise drive Line 19 to zero.
_LEAST_NOISE = 1e-10


def output_step(seen: Observation, prediction: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Lines 10-13: ŝ and ν^s, from p̂ ``prediction`` and ``variance`` = ν^p + σ².

    Written without ẑ and ν^z, whose differences from p̂ and ν^p cancel in float32. With a quantiser they are
    the paper's Z(·) and V(·): ẑ = p̂ + ν^p·ŝ and ν^z = ν^p - (ν^p)²·ν^s. Each symbol counts by its weight.
    """
    score, precision = _unweighted_step(seen, prediction, variance)
    if seen.weights is None:
        return score, precision
    return score * seen.weights, precision * seen.weights.clamp(min=_LEAST_INFORMATION)


def _unweighted_step(seen: Observation, prediction: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    if seen.lower is None or seen.upper is None:
        return (seen.samples - prediction) / variance, variance.reciprocal()
    centre = prediction.double()
    deviation = (variance.double() / 2).sqrt()
    mean, spread = truncated_moments((seen.lower - centre) / deviation, (seen.upper - centre) / deviation)
    information = (1 - spread.mean(PART, keepdim=True)).clamp(min=_LEAST_INFORMATION)
    score = (mean * deviation).to(variance.dtype) * seen.alive / variance
    return score, information.to(variance.dtype) / variance


def residual_power(seen: Observation, prediction: Tensor, variance: Tensor) -> Tensor:
    """|y - p̂|² of each sample; behind a quantiser, its expectation if ``variance`` is right.

    With weights it is scaled so that its plain mean is `Observation.residual_level`.
    """
    if seen.lower is None:
        return seen.unweighted(power(seen.weighted(seen.samples - prediction)))
    score, precision = _unweighted_step(seen, prediction, variance)
    hidden = variance * (1 - precision * variance)
    return seen.unweighted(power(seen.weighted(score * variance)) + seen.weighted(hidden))


def added_noise(seen: Observation) -> Tensor | float:
    """What compression adds, taken as white Gaussian noise: one variance for each AP and frame."""
    if seen.lower is None or seen.upper is None:
        return 0.0 if seen.distortion is None else seen.distortion
    half_cell = torch.minimum(seen.upper - seen.samples, seen.samples - seen.lower).to(seen.samples.dtype)
    return seen.pool(power(half_cell)) / 3


def noise_terms(noise: Tensor, score: Tensor, p_variance: Tensor) -> Tensor:
    """The summand of Line 19, |y - ẑ|² + ν^z, using y - ẑ = σ²·ŝ."""
    return torch.addcmul(power(noise * score), noise, p_variance / (p_variance + noise)).clamp(min=_LEAST_NOISE)
