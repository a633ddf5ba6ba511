"""A recording's threshold for a false-alarm rate, where its model has parts that the simulator cannot sample.

1. The recording is detected once. Its posteriors say how many false alarms to expect at each threshold. They follow its
   real load and traffic, but are too sure of themselves, most of all under gain errors.
2. The detected activity is sent again through simulated channels, with the model's impulses and clipping and the
   recording's missing symbols, and detected. There the truth is known. That shows what the posteriors expect at the
   threshold which truly gives the rate.
3. The threshold is the one at which the recording's own posteriors expect as much.

The replay's own threshold would not do: the replay lacks the users that were missed, and so is an easier problem.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.layout.network import Network
from unfolded_gamp.model.channel.gain_mixture import GainMixturePrior
from unfolded_gamp.model.channel.rayleigh import is_rayleigh
from unfolded_gamp.model.model import Model
from unfolded_gamp.model.output.base import OutputChannel
from unfolded_gamp.model.output.clipping import Clipping, clipped_sides
from unfolded_gamp.model.output.impulses import Impulses
from unfolded_gamp.progress import progress_bar
from unfolded_gamp.receiver.calibration import LONG_TRIAL
from unfolded_gamp.receiver.false_alarms import FalseAlarms, count_false_alarms, count_trials, warn_if_far_below
from unfolded_gamp.receiver.receiver import ROUNDS, Receiver
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.front_end import FrontEnd, NoiseLevels
from unfolded_gamp.system.gain_errors import with_gain_errors
from unfolded_gamp.system.replaying import ReplayingSimulator
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.seeding import host_generator
from unfolded_gamp.system.simulator import Draw
from unfolded_gamp.workers.randomness import own_streams

# The most stretches of a recording that are kept to be replayed, and their frames where no traffic model needs more.
_MOST_STRETCHES, _SHORT_TRIAL = 8, 24
# The strongest share of the links, whose estimates show the fading with little noise or shrinkage.
_STRONG_SHARE = 0.25
# With fewer examples of the fading, the replay's is Rayleigh.
_FEWEST_EXAMPLES, _MOST_EXAMPLES = 32, 8192
# The first frames with samples, in which the limits of clipping are sought.
_FRAMES_FOR_LIMITS = 64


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
    """The shift of the detector's threshold for ``rate``. ``frames``, each [1, U, L, M], are read several times."""
    length = min(n_frames, _SHORT_TRIAL if receiver.traffic is None else LONG_TRIAL)
    trials = count_trials(rate, network, length)
    front_end = front_end_of(receiver.model.output, (frame[0] for frame in frames), deployment.device)
    replay = _Replay(
        receiver.model, deployment, front_end, seed, starts=_spread(n_frames, length, trials), length=length
    )
    replay.note_missing_symbols(frames)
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


def front_end_of(output: OutputChannel, frames: Iterable[Tensor], device: torch.device) -> FrontEnd:
    """What the simulator can draw of an ``output``. Clipping has the limits that it shows in ``frames``, [U, L, M]."""
    impulses = output.impulses if isinstance(output, Clipping) else output
    levels = None
    if isinstance(impulses, Impulses):
        levels = NoiseLevels(impulses.levels_db, impulses.weights, impulses.shared)
    if not isinstance(output, Clipping):
        return FrontEnd(levels)
    first = islice((frame for frame in frames if frame.any()), _FRAMES_FOR_LIMITS)
    by_frame = [(torch.view_as_real(frame) * clipped_sides(frame)).amax((1, 3)).cpu() for frame in first]
    if not by_frame:
        return FrontEnd(levels)
    reached = torch.stack(by_frame)
    limits = reached.double().masked_fill(reached == 0, math.nan).nanmedian(0).values
    return FrontEnd(levels, limits.nan_to_num(nan=math.inf).to(device))


def _spread(n_frames: int, length: int, trials: int) -> list[int]:
    """The first frames of stretches that lie evenly over the recording."""
    count = min(trials, _MOST_STRETCHES, math.ceil(n_frames / length))
    return np.linspace(0, n_frames - length, count).round().astype(int).tolist()


@dataclass
class _Replay:
    """Keeps what was detected in stretches of ``length`` frames, and draws trials like them."""

    model: Model
    deployment: Deployment
    front_end: FrontEnd
    seed: int
    starts: list[int]
    length: int
    _frames_seen: int = 0
    _activity: dict[int, Tensor] = field(default_factory=dict)
    _examples: list[Tensor] = field(default_factory=list)
    _missing: dict[int, Tensor] = field(default_factory=dict)

    def note_missing_symbols(self, frames: Iterable[Tensor]) -> None:
        """Of the recording's ``frames``, each [1, U, L, M]. An AP that is missing altogether is heard in the replay."""
        for number, frame in enumerate(frames):
            if self._keeps(number):
                present = (frame[0] != 0).any(-1, keepdim=True)
                missing = ~present & present.any(1, keepdim=True)
                if missing.any():
                    self._missing[number] = missing.to(self.deployment.device)

    def _keeps(self, frame: int) -> bool:
        return any(start <= frame < start + self.length for start in self.starts)

    def add(self, part: Detection) -> None:
        """What the recording's next window decided, [1, frames, ...]."""
        for active, estimates in zip(part.active[0], part.estimates[0], strict=True):
            if self._keeps(self._frames_seen):
                self._activity[self._frames_seen] = active
                if self._resamples_fading and sum(map(len, self._examples)) < _MOST_EXAMPLES:
                    self._examples.append(self._fading_in(active, estimates))
            self._frames_seen += 1

    def draw(self, trial: int) -> Iterator[Draw]:
        start, deployment, prior = self.starts[trial % len(self.starts)], self.deployment, self.model.channel
        if isinstance(prior, GainMixturePrior):
            generator = host_generator(deployment.device, self.seed, "validation", "gain_factors", trial)
            deployment = with_gain_errors(deployment, prior.factors_db, prior.weights, generator)
        activity = [self._activity[frame] for frame in range(start, start + self.length)]
        simulator = ReplayingSimulator(
            Scenario(),
            self.seed,
            deployment.device,
            own_front_end=self.front_end,
            activity=activity,
            fading=self._fading,
        )
        for frame, draw in enumerate(simulator.long_trial(deployment, "validation", trial, self.length), start):
            if frame in self._missing:
                draw = replace(draw, received=draw.received.masked_fill(self._missing[frame], 0))
            yield draw

    @property
    def _resamples_fading(self) -> bool:
        """Under a prior that cannot be sampled. A link's covariance or steady part says more than others' examples."""
        prior, links = self.model.channel, self.deployment.links
        can_be_sampled = is_rayleigh(prior) or isinstance(prior, GainMixturePrior)
        return not can_be_sampled and links.covariances is None and links.steady is None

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
