"""The statistics that a recording lacks, by expectation-maximisation: p_active, p_stay and the noise level."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.detectors.inference import Beliefs, infer
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.regimes import ep_regime
from unfolded_gamp.detectors.table import GAMP, TABLE, Recipe
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.refinement import chain_messages, steady_prior
from unfolded_gamp.gamp.steps.ep import PooledEp
from unfolded_gamp.layout.block import FRAME
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.sample import Sample
from unfolded_gamp.model.model import Model
from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.recording import Recording

STATISTICS = ("p_active", "p_stay", "noise_variance")
_ROUNDS = 4
# Under an output channel: the most rounds, and the change in ln of the noise at which they end.
MOST_NOISE_ROUNDS, _SETTLED_NOISE = 8, 0.2
_ITERATIONS = 16
_CHAIN_STEPS = 25
_FIRST_GUESS = {"p_active": 0.1, "p_stay": 0.5}
_NEVER, _FEWEST_APS = 1e-4, 8
_WITHIN_AN_AP = (1, 2, 3, 4, 5)
# Where interference hides the noise, the noise is put at this share of the two together.
_LEAST_NOISE_SHARE = 0.02
# Under EP: the share of the received power that the noise starts from, and the most that an iteration changes it by.
_FIRST_NOISE_SHARE, _LARGEST_STEP = 0.03, 4.0


def fit_chain(
    evidence: Tensor, chain: MarkovChain, unknown: Collection[str], weights: np.ndarray | None = None
) -> MarkovChain:
    """Baum-Welch for the ``unknown`` probabilities, shared by all users, from evidence [B, T, N] with weights [B]."""
    evidence, chain = evidence.double(), chain.to(evidence.device)
    counts = 1 if weights is None else evidence.new_tensor(weights / weights.mean())[:, None, None]
    for _ in range(_CHAIN_STEPS):
        beliefs, backward = chain_messages(evidence, chain, steady_prior(chain, len(evidence), evidence.shape[2]))
        active = (beliefs + backward).sigmoid() * counts
        p_active, p_stay = chain.p_active, chain.p_stay
        if "p_active" in unknown:
            p_active = active.mean().clamp(_NEVER, 1 - _NEVER)
        if "p_stay" in unknown and evidence.shape[1] > 1:
            # Pr(active now | active before, the whole recording).
            stays = (p_stay.logit() + evidence + backward)[:, 1:].sigmoid()
            before = active[:, :-1]
            p_stay = ((before * stays).sum() / before.sum().clamp(min=_NEVER)).clamp(_NEVER, 1 - _NEVER)
        elif "p_stay" in unknown:
            p_stay = p_active
        if "p_stay" in unknown:
            p_stay = torch.maximum(p_stay, 2 - 1 / p_active.max())
        else:
            p_active = torch.minimum(p_active, 1 / (2 - p_stay.min()))
        chain = MarkovChain.steady(p_active.cpu(), p_stay.cpu()).to(evidence.device)
    return chain


def with_statistics(known: Knowledge, context: LearningContext) -> Knowledge:
    """With every statistic that the recording lacks."""
    unknown = known.recording.unknowns
    if not unknown:
        return known
    recording = estimate_statistics(known.recording, context.sample_for(" and ".join(unknown)), context)
    learned = {name: getattr(recording, name) for name in unknown}
    return replace(known, recording=recording, learned=learned | known.learned)


def without_learned_statistics(known: Knowledge) -> Knowledge:
    """The inverse of `with_statistics`, for a part that changes the model under which they were learned."""
    unknown: dict[str, Any] = {name: None for name in STATISTICS if name in known.learned}
    others = {name: value for name, value in known.learned.items() if name not in unknown}
    return replace(known, recording=replace(known.recording, **unknown), learned=others)


@torch.no_grad()
def estimate_statistics(recording: Recording, sample: Sample, context: LearningContext) -> Recording:
    """A copy with the missing statistics, as ``sample`` shows them.

    Each round detects with the current guesses, refits the chain to the evidence, and corrects the noise. It uses
    GAMP, or EP where the pilots or the array rule that out.
    """
    unknown = recording.unknowns
    if not unknown:
        return recording
    frames = sample.frames[0].numpy()
    current = with_first_guesses(recording, frames)
    if "noise_variance" in unknown and context.model.output_in_layers is not None:
        current = _with_settled_noise(current, unknown, sample, context)
    else:
        for _ in range(_ROUNDS - 1):
            current, _ = refine_statistics(current, unknown, sample, context)
    current, _ = refine_statistics(current, unknown, sample, context, last=True)
    return current


def _with_settled_noise(
    recording: Recording, unknown: Collection[str], sample: Sample, context: LearningContext
) -> Recording:
    """An output channel's levels go by the noise, so that starts nearer to the truth, and takes longer to settle."""
    powers = np.square(np.abs(sample.frames[0].numpy()), dtype=np.float64).swapaxes(0, 1)
    usual = np.array([np.median(own[own > 0]) if own.any() else 0 for own in powers])
    current = replace(
        recording, noise_variance=np.where(usual > 0, _FIRST_NOISE_SHARE * usual, recording.noise_variance)
    )
    for number in range(1, MOST_NOISE_ROUNDS + 1):
        before = current
        current, _ = refine_statistics(current, unknown, sample, context)
        if number >= _ROUNDS - 1 and noise_has_settled(before, current):
            break
    return current


def noise_has_settled(before: Recording, after: Recording) -> bool:
    return bool(np.abs(np.log(np.ravel(after.noise_variance) / np.ravel(before.noise_variance))).max() < _SETTLED_NOISE)


@torch.no_grad()
def refine_statistics(
    recording: Recording, unknown: Collection[str], sample: Sample, context: LearningContext, *, last: bool = False
) -> tuple[Recording, Beliefs]:
    """One round: better values for the ``unknown`` statistics, and the beliefs under the ``recording``'s present ones.

    Measured variances need no noise level. The ``last`` round keeps it, and takes the model's, for better evidence.
    """
    strongest_aps = context.options.strongest_aps
    if strongest_aps and "noise_variance" in unknown:
        # On few links the noise is a small difference of two large powers, and it decides which APs are strongest.
        strongest_aps = max(2 * strongest_aps, _FEWEST_APS)
    deployment = recording.deployment(context.device, strongest_aps)
    network = Network.build(deployment, context.dtype)
    network.batch_size(sample.numbers.size, deployment.antennas)
    seen = network.observe(sample.received)
    one_round = _gamp_round if network.white_pilots and ep_regime(seen) != "ep_array" else _ep_round
    measured = "noise_variance" in unknown and not last
    beliefs, factors = one_round(context.model, network, seen, measured)
    if probabilities := [name for name in unknown if name != "noise_variance"]:
        # A run whose numbers overflowed says nothing.
        evidence = network.by_user(beliefs.state.evidence).nan_to_num(0, 0, 0)
        covered = evidence.abs().sum((0, 1)) > 0
        chain = fit_chain(evidence[..., covered], deployment.chain.for_users(covered), unknown, sample.weights)
        recording = replace(recording, **{name: getattr(chain, name).mean().item() for name in probabilities})
    if measured:
        noise = deployment.noise_variance.clone()
        noise[network.aps] *= factors
        recording = replace(recording, noise_variance=noise.cpu().numpy())
    return recording, beliefs


def _gamp_round(model: Model, network: Network, seen: Observation, measured: bool) -> tuple[Beliefs, Tensor]:
    """The beliefs, and each AP's noise over its guess: the residual power that ν^p does not explain."""
    schedule = {0: GAMP.controls(0)} if measured else GAMP.schedule
    recipe = Recipe(GAMP.name, GAMP.steps, GAMP.prior, schedule)
    old = infer(LayeredDetector(recipe, _ITERATIONS - 1, learn_noise=False).assuming(model), network, seen)
    new, (layer, _), factors = old.one_layer_on(), old.plan.layer(0), []
    taken = layer.gaussian_samples(network, seen, old.state)
    for block, own, before, after in zip(network.blocks, taken, old.state.blocks, new.state.blocks, strict=True):
        precision = own.unweighted(after.precision)
        weight, level = precision.square() * own.counted_antennas, precision.reciprocal()
        # Frames whose numbers overflowed are left out of all three sums.
        unexplained = (weight * (level - before.p_variance)).nansum(_WITHIN_AN_AP)
        residual = (weight * level).nansum(_WITHIN_AN_AP)
        weights = torch.where(level.isfinite() & (level != 0), weight, 0).nansum(_WITHIN_AN_AP)
        total = torch.maximum(unexplained, _LEAST_NOISE_SHARE * residual) / weights
        factors.append(torch.where(weights > 0, _thermal_noise(total, block.interference), 1))
    return new, torch.cat(factors)


def _thermal_noise(total: Tensor, interference: Tensor) -> Tensor:
    """What is left of each AP's ``total`` without the ``interference`` from outside its coverage."""
    return torch.maximum(total - interference.flatten(), _LEAST_NOISE_SHARE * total)


class _FollowingNoise(KeptNoise):
    """Moves an AP's noise until its whitened residual has the model's power, in the mean over its frames."""

    def rescaled(self, noise: Tensor, stated: Tensor, seen: Observation, misfit: Tensor) -> Tensor:
        live = (seen.live_antennas > 0) & ~misfit.isnan()
        steps = (misfit.clamp(1 / _LARGEST_STEP, _LARGEST_STEP).log() * live).nansum((1, FRAME), keepdim=True)
        return noise * (steps / live.sum((1, FRAME), keepdim=True).clamp(min=1)).exp()


class NoiseLearningEp(PooledEp):
    """EP that follows the noise level, however far it is from the stated one."""

    noise = _FollowingNoise()


def _ep_round(model: Model, network: Network, seen: Observation, measured: bool) -> tuple[Beliefs, Tensor]:
    """As `_gamp_round`. The noise falls from above, as EP's factors would explain away a level that starts too low."""
    if not measured:
        return follow_noise(model, PooledEp(), network, seen, learn_noise=False)
    power = 2 * seen.samples.square().mean((2, 3, 4, 5), keepdim=True).quantile(0.5, 1, keepdim=True)
    return follow_noise(model, NoiseLearningEp(), network, seen, least_noise=_FIRST_NOISE_SHARE * power)


def follow_noise(
    model: Model,
    step: PooledEp,
    network: Network,
    seen: Observation,
    *,
    learn_noise: bool = True,
    least_noise: Tensor | None = None,
) -> tuple[Beliefs, Tensor]:
    """Iterate EP with this ``step``. Returns the beliefs, and each AP's noise over the stated one."""
    usual = TABLE["ep"][ep_regime(seen)]
    detector = LayeredDetector(Recipe(usual.name, (step,), usual.prior, usual.schedule), _ITERATIONS, 0, learn_noise)
    beliefs = infer(detector.assuming(model), network, seen, least_noise=least_noise)
    pairs = zip(network.blocks, beliefs.state.blocks, strict=True)
    factors = [_thermal_noise(own.noise[:, 0, 0].flatten(), block.interference) for block, own in pairs]
    return beliefs, torch.cat(factors)


def with_first_guesses(recording: Recording, frames: np.ndarray) -> Recording:
    """A copy with a starting value for each statistic that it lacks. ``frames`` is [F, U, L, M]."""
    guesses: dict[str, Any] = {name: _first_guess(recording, name, frames) for name in recording.unknowns}
    return replace(recording, **guesses)


def _first_guess(recording: Recording, name: str, frames: np.ndarray) -> float | np.ndarray:
    if name == "noise_variance":
        powers = np.square(np.abs(frames), dtype=np.float64).mean((2, 3))
        least = np.where(powers > 0, powers, np.inf).min(0)
        return 1e-6 * np.where(np.isfinite(least), least, least.min())
    if name == "p_stay" and recording.p_active is not None:
        return max(_FIRST_GUESS[name], float(np.max(recording.p_active)))
    return _FIRST_GUESS[name]
