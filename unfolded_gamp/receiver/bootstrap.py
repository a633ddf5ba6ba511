"""A recording's threshold for a false-alarm rate, where its model has parts that the simulator cannot sample.

1. The recording is detected once. Its posteriors say how many false alarms to expect at each threshold. They follow its
   real load and traffic, but are too sure of themselves, most of all under gain errors.
2. The detected activity is sent again through simulated channels, and detected. There the truth is known. That shows
   what the posteriors expect at the threshold which truly gives the rate.
3. The threshold is the one at which the recording's own posteriors expect as much.

The replay's own threshold would not do: the replay lacks the users that were missed, and so is an easier problem.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.layout.network import Network
from unfolded_gamp.model.channel.gain_mixture import GainMixturePrior
from unfolded_gamp.model.channel.rayleigh import is_rayleigh
from unfolded_gamp.model.model import Model
from unfolded_gamp.progress import progress_bar
from unfolded_gamp.receiver.calibration import LONG_TRIAL
from unfolded_gamp.receiver.false_alarms import FalseAlarms, count_false_alarms, count_trials, warn_if_far_below
from unfolded_gamp.receiver.receiver import ROUNDS, Receiver
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.replaying import ReplayingSimulator, with_gain_errors
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.seeding import make_generator
from unfolded_gamp.system.simulator import Draw
from unfolded_gamp.workers.randomness import own_streams

# The most stretches of a recording that are kept to be replayed, and their frames where no traffic model needs more.
_MOST_STRETCHES, _SHORT_TRIAL = 8, 24
# The strongest share of the links, whose estimates show the fading with little noise or shrinkage.
_STRONG_SHARE = 0.25
# With fewer examples of the fading, the replay's is Rayleigh.
_FEWEST_EXAMPLES, _MOST_EXAMPLES = 32, 8192


def needs_bootstrap(model: Model) -> bool:
    """Whether it is another model than the paper's, which the simulator draws from a network's statistics alone."""
    return model.traffic is not None or not is_rayleigh(model.channel) or model.output_in_layers is not None


def bootstrap_threshold(
    receiver: Receiver,
    deployment: Deployment,
    network: Network,
    frames: Iterable[Tensor],
    *,
    n_frames: int,
    rate: float,
    seed: int,
    progress: bool,
) -> float:
    """The shift of the detector's threshold for ``rate``. ``frames`` are as `Receiver.decide` takes them."""
    length = min(n_frames, _SHORT_TRIAL if receiver.traffic is None else LONG_TRIAL)
    trials = count_trials(rate, network, length)
    replay = _Replay(receiver.model, deployment, seed, starts=_spread(n_frames, length, trials), length=length)
    expected = FalseAlarms()
    total = (ROUNDS + 1 if receiver.uses_all_frames else 1) * (n_frames + trials * length)
    with progress_bar(total, "frame", "false_alarm", progress) as bar, own_streams(seed, "validation"):
        for part in receiver.decide(network, frames, n_frames, progress=bar.update):
            expected.add_expected(part)
            replay.add(part)
            bar.update(part.llr.shape[1])
        true_in_replay, expected_in_replay = count_false_alarms(
            receiver,
            network,
            replay.draw,
            trials=trials,
            frames=length,
            antennas=deployment.antennas,
            progress=bar.update,
        )
    shift = true_in_replay.shift_for(rate)
    warn_if_far_below(rate, true_in_replay.rate_at(shift))
    if expected.is_empty or not (level := expected_in_replay.rate_at(shift)) > 0:
        # Nothing was heard, or the posteriors are certain to the last digit. Only the replay has anything to say.
        return shift
    return expected.shift_for(level)


def _spread(n_frames: int, length: int, trials: int) -> list[int]:
    """The first frames of stretches that lie evenly over the recording."""
    count = min(trials, _MOST_STRETCHES, math.ceil(n_frames / length))
    return np.linspace(0, n_frames - length, count).round().astype(int).tolist()


@dataclass
class _Replay:
    """Keeps what was detected in stretches of ``length`` frames, and draws trials like them."""

    model: Model
    deployment: Deployment
    seed: int
    starts: list[int]
    length: int
    _frames_seen: int = 0
    _activity: dict[int, Tensor] = field(default_factory=dict)
    _examples: list[Tensor] = field(default_factory=list)

    def add(self, part: Detection) -> None:
        """What the recording's next window decided, [1, frames, ...]."""
        for active, estimates in zip(part.active[0], part.estimates[0], strict=True):
            if any(start <= self._frames_seen < start + self.length for start in self.starts):
                self._activity[self._frames_seen] = active
                if self._resamples_fading and sum(map(len, self._examples)) < _MOST_EXAMPLES:
                    self._examples.append(self._fading_in(active, estimates))
            self._frames_seen += 1

    def draw(self, trial: int) -> Iterator[Draw]:
        start, deployment, prior = self.starts[trial % len(self.starts)], self.deployment, self.model.channel
        if isinstance(prior, GainMixturePrior):
            generator = make_generator(deployment.device, self.seed, "validation", "gain_factors", trial)
            deployment = with_gain_errors(deployment, prior.factors_db, prior.weights, generator)
        activity = [self._activity[frame] for frame in range(start, start + self.length)]
        simulator = ReplayingSimulator(Scenario(), self.seed, deployment.device, activity=activity, fading=self._fading)
        return simulator.long_trial(deployment, "validation", trial, self.length)

    @property
    def _resamples_fading(self) -> bool:
        """Under a prior that cannot be sampled. Where links have covariances, those say more than others' examples."""
        prior = self.model.channel
        can_be_sampled = is_rayleigh(prior) or isinstance(prior, GainMixturePrior)
        return not can_be_sampled and self.deployment.links.covariances is None

    @cached_property
    def _strong_links(self) -> Tensor:
        links = self.deployment.links
        snr = links.gains / self.deployment.noise_variance[links.aps]
        weakest = snr.topk(math.ceil(_STRONG_SHARE * len(snr))).values[-1]
        return ((snr >= weakest) & (snr > 0)).nonzero()[:, 0]

    def _fading_in(self, active: Tensor, estimates: Tensor) -> Tensor:
        """[K, M], of one frame's strong and active links."""
        links = self.deployment.links
        chosen = self._strong_links[active[links.users[self._strong_links]]]
        return (estimates[chosen] / links.gains[chosen, None].sqrt()).to(torch.complex64)

    @cached_property
    def _fading(self) -> Tensor | None:
        if sum(map(len, self._examples)) < _FEWEST_EXAMPLES:
            return None
        examples = torch.cat(self._examples)
        power = examples.abs().square().mean()
        return examples / power.sqrt() if power > 0 else None
