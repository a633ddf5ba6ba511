"""``gain_errors=learn``: how wrong the stated gains are, as the weights of a `GainMixturePrior`.

1. `robust` detects the sample. That leaves r̂ = x + CN(0, ν^r) for every link, apart from the link's own prior.
2. Expectation-maximisation (EM) fits the factors' weights. Who is active stays a hidden variable: hard decisions would
   drop the blocked devices, and keep the links that faded upwards. Weak links count too, as those that are stated to be
   strong are more often stated too high.
3. The stated gains stand, and the detector stays as it is, unless the mixture is clearly likelier.
4. Otherwise the sample is detected under the mixture, which sharpens r̂, and steps 2 and 3 are taken again.
5. A noise level that was learned under the stated gains is learned again under the mixture. p_active and p_stay are
   not: the low factors let interference pass for weak users, so both come out too high, and errors rise.

The fit takes frames for independent, and fits the share of active users under both models. Otherwise a wrong p_stay or
p_active, or traffic that is not Markov, would pass for blocked links. It adds up a link's columns, as an offset moves
power between them although the gain is right.

The mixture describes powers, whatever makes them scatter. So correlated antennas or drift can make it likelier under
right gains too.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.inference import infer
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.errors import InputError
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.options import LEARN
from unfolded_gamp.learning.sample import Sample
from unfolded_gamp.learning.statistics import NoiseLearningEp, follow_noise
from unfolded_gamp.model.channel.gain_mixture import GainMixturePrior, evidence_by_factor
from unfolded_gamp.model.channel.rayleigh import is_rayleigh
from unfolded_gamp.model.model import Model
from unfolded_gamp.system.recording import Recording

# Steps of 5 dB are about as fine as a few antennas tell powers apart. The lowest factor is a blocked link.
FACTORS_DB = (-40.0, -10.0, -5.0, 0.0, 5.0, 10.0)
_STATED = FACTORS_DB.index(0.0)
# One AP cannot tell a blocked link from an idle user. The weight then stays near its start, so that is small.
_FIRST_WEIGHTS = (0.02, 0.1, 0.2, 0.38, 0.2, 0.1)
# Links added to each factor's count, so that one which the sample lacks is not ruled out.
_ADDED_LINKS = 0.2
_ROUNDS, _EM_STEPS = 2, 40
# Iterations and tolerance of `robust`. Averages need no fully settled decisions.
_ITERATIONS, _TOLERANCE = 30, 1e-2
# These bound the cost in a large network: the columns times frames that are detected, and links times frames fitted.
_MOST_COLUMNS, _MOST_MEASUREMENTS = 500_000, 200_000
# "Clearly likelier", in nats and in their standard error over the users. Under the model, chance gives a few nats. A
# weight that lies z standard errors from its true value gains z/2 of these, so 1.5 is the usual three.
_LEAST_NATS, _LEAST_DEVIATIONS = 10.0, 1.5
# Keeps the log-odds of a probability finite.
_NEVER = 1e-9


def gain_errors_obstacle(known: Knowledge, *, shared: bool) -> str | None:
    """Why ``gain_errors=learn`` cannot be used with this detector and recording, if it cannot."""
    detector = known.receiver.detector
    if not isinstance(detector, LayeredDetector) or detector.form_name == "paper":
        which = "the paper's form of " if detector.name == "unfolded" else ""
        return f"changes the prior, and {which}detector={detector.name} keeps its own; use robust, unfolded or ep"
    if _has_own_prior(detector):
        return "would replace the detector's own prior; give only one of them"
    if shared:
        return "needs every AP's signals in one process; run it without torchrun, where workers share the cores"
    return None


def require_gain_errors_support(known: Knowledge, *, shared: bool) -> None:
    if obstacle := gain_errors_obstacle(known, shared=shared):
        raise InputError(f"gain_errors=learn {obstacle}")


def _has_own_prior(detector: LayeredDetector) -> bool:
    priors = [recipe.prior for recipe in detector.recipes.values()]
    priors += [layer.prior for stack in detector.stacks.values() for layer in stack.layers]
    return detector.prior is not None or not all(map(is_rayleigh, priors))


def mixture_of(detector: Detector) -> GainMixturePrior | None:
    """The detector's prior, if that is a mixture: learned, or given by the user."""
    prior = detector.prior if isinstance(detector, LayeredDetector) else None
    return prior if isinstance(prior, GainMixturePrior) else None


def with_gain_errors(known: Knowledge, context: LearningContext) -> Knowledge:
    """With a copy of the receiver's detector whose prior is the mixture, if that is clearly likelier."""
    if context.options.gain_errors != LEARN:
        return known
    require_gain_errors_support(known, shared=context.shared)
    network = context.lay_out(known.recording)
    sample = context.sample_for("gain_errors").thinned(_MOST_COLUMNS // network.n_columns)
    prior = _learn_mixture(context.model, network, sample)
    if prior is None:
        return known
    detector: Any = deepcopy(known.receiver.detector)
    detector.model.channel = prior
    known = replace(known, receiver=replace(known.receiver, detector=detector))
    # On the strongest links alone, the noise is a small difference of two large powers. It then stays as it is.
    if "noise_variance" not in known.learned or context.options.strongest_aps is not None:
        return known
    recording = _with_noise(known.recording, network, sample, detector.model)
    return replace(known, recording=recording, learned=known.learned | {"noise_variance": recording.noise_variance})


def _learn_mixture(model: Model, network: Network, sample: Sample) -> GainMixturePrior | None:
    """None if the stated gains stand."""
    network.batch_size(sample.numbers.size, sample.received.shape[-1])  # refuses what cannot fit in memory
    prior, robust = None, RobustDetector(_ITERATIONS, _TOLERANCE, precision="full")
    for _ in range(_ROUNDS):
        beliefs = infer(robust.assuming(model.with_parts(channel=prior)), network, sample.received)
        prior = _likelier_mixture(_Measurements.of(network, beliefs.extrinsics))
        if prior is None:
            break
    return prior


def _with_noise(recording: Recording, network: Network, sample: Sample, model: Model) -> Recording:
    """With each AP's noise learned again. Under the stated gains, links that are too strong had passed for noise."""
    _, factors = follow_noise(model, NoiseLearningEp(truncation=1.0), network, network.observe(sample.received))
    noise = np.broadcast_to(np.ravel(recording.noise_variance), network.n_aps).astype(float)
    noise[network.aps.cpu().numpy()] *= factors.nan_to_num(1, 1, 1).cpu().numpy()
    return replace(recording, noise_variance=noise)


@dataclass(frozen=True)
class _Measurements:
    """What F frames show of E links, and of the S senders that own them. A sender is one user at one delay.

    Attributes:
        evidence: [K, F, E] float64, of activity, under each factor.
        senders: [E] int64, each link's.
        prior: [S], the log-odds that each sender is active.
        users: [S] int64.
    """

    evidence: Tensor
    senders: Tensor
    prior: Tensor
    users: Tensor

    @classmethod
    def of(cls, network: Network, extrinsics: list[Extrinsic]) -> Self:
        """In a large network, of evenly spaced users with all their links."""
        evidence, owners = _by_link(network, extrinsics)
        covered = network.link_users.unique()
        spacing = evidence[0].numel() // _MOST_MEASUREMENTS + 1
        kept = torch.isin(owners % network.n_users, covered[::spacing])
        owners, senders = owners[kept].unique(return_inverse=True)
        users = owners % network.n_users
        p_active = network.chain.p_active.expand(network.n_users)[users] / (network.max_delay + 1)
        return cls(evidence[..., kept].double(), senders, p_active.double().logit(_NEVER), users)

    def by_sender(self, by_link: Tensor) -> Tensor:
        """Sums [F, E] to [F, S]."""
        return by_link.new_zeros(len(by_link), len(self.users)).index_add_(1, self.senders, by_link)


def _by_link(network: Network, extrinsics: list[Extrinsic]) -> tuple[Tensor, Tensor]:
    """The evidence [K, F, E] of every link at each delay, and its user and delay [E], numbered as in `Network.fuse`."""
    by_block = []
    for block, extrinsic in zip(network.blocks, extrinsics, strict=True):
        evidence = evidence_by_factor(block, extrinsic, FACTORS_DB)
        # A frame that is missing, or whose numbers overflowed, says nothing.
        sound = evidence.isfinite().all(0) & (extrinsic.antennas > 0)
        by_block.append(torch.where(sound, evidence, 0).flatten(2, -2).transpose(0, 1))
    evidence = network.by_column(by_block)
    owners = network.by_column([block.users for block in network.blocks])
    columns = network.columns
    if columns is None:
        return evidence, owners
    kinds, links = (columns.links * (network.max_delay + 1) + columns.delays).unique(return_inverse=True)
    summed = evidence.new_zeros(*evidence.shape[:2], len(kinds)).index_add_(2, links, evidence)
    return summed, owners[columns.leading]


def _fit(found: _Measurements, evidence: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """EM from ``weights`` [K], for the factors whose ``evidence`` is [K, F, E]. It fits the share of active users too.

    Returns the weights, and each sender's log-likelihood against never being active, [S].
    """
    best = evidence.amax(0)
    ratios = (evidence - best).exp().flatten(1)
    prior = found.prior
    for _ in range(_EM_STEPS):
        mixed = (weights @ ratios).view_as(best)
        log_odds = prior + found.by_sender(best + mixed.log())
        likelihood = softplus(log_odds) - softplus(prior)
        active = log_odds.sigmoid()
        counts = _ADDED_LINKS + weights * (ratios @ (active[:, found.senders] / mixed).flatten())
        weights = counts / counts.sum()
        prior = prior + active.mean().logit(_NEVER) - prior.sigmoid().mean().logit(_NEVER)
    return weights, likelihood.sum(0)


def _likelier_mixture(found: _Measurements) -> GainMixturePrior | None:
    """The mixture that fits best, if it is clearly likelier than the stated gains."""
    _, under_stated = _fit(found, found.evidence[_STATED, None], found.evidence.new_ones(1))
    weights, under_mixture = _fit(found, found.evidence, found.evidence.new_tensor(_FIRST_WEIGHTS))
    # A static channel repeats its fading in every frame, so only different users count as independent.
    by_sender = under_mixture - under_stated
    by_user = by_sender.new_zeros(int(found.users.max()) + 1).index_add_(0, found.users, by_sender)
    if by_user.sum() >= max(_LEAST_NATS, _LEAST_DEVIATIONS * float(by_user.norm())):
        return GainMixturePrior(FACTORS_DB, weights.tolist())
    return None
