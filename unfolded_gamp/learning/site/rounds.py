"""Learning a site from a stored recording, in rounds of detecting and estimating.

Each stretch of the recording is detected under what the other stretches have taught, or a false alarm would confirm
itself. After a round, the traffic model gives every frame its prior for the next.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_gamp.detectors.ep import EpDetector
from unfolded_gamp.detectors.inference import infer
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.detectors.traffic_choice import load_traffic
from unfolded_gamp.hardware import require_memory, standard_arithmetic
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.base import PARTS, Knowledge, LearningContext
from unfolded_gamp.learning.options import LEARN
from unfolded_gamp.learning.site.activity import choose_activity
from unfolded_gamp.learning.site.estimate import Estimate
from unfolded_gamp.learning.site.noise import NoiseSums
from unfolded_gamp.learning.site.sightings import Sightings, as_learned
from unfolded_gamp.learning.site.start import Scope, first_estimates
from unfolded_gamp.learning.traffic import fitted_traffic
from unfolded_gamp.model.activity.fitting import STEPS
from unfolded_gamp.model.activity.neural import NeuralTraffic
from unfolded_gamp.model.channel.gain_mixture import GainMixturePrior
from unfolded_gamp.progress import elapsed_time, milestone, progress_bar
from unfolded_gamp.workers import in_order

_STRETCHES, _MOST_ROUNDS = 4, 4
# Rounds end once one has changed less than this share of the detections.
_SETTLED = 0.1
# Frames in a window, and the sightings of a link that are kept of each stretch. More would remove hardly an error.
_WINDOW, _SIGHTINGS = 8, 16
# Averages need no fully settled decisions.
_ITERATIONS, _TOLERANCE = 16, 1e-2
# Up to this length EP costs about twice what GAMP does, and holds where wrong gains or drift overload a cell.
_SHORT_PILOTS = 48
# Pilot entries times samples' columns, below which a stretch is not worth sharing among workers; and its parts above.
_SHORT_JOB, _PARTS = 2e7, 4
# The traffic model has learned all that so many user-frames can teach it after so many steps.
_FITTING_STEPS = ((60_000, 120), (120_000, 210))


class _Shown(NamedTuple):
    """What some frames have shown. ``evidence`` is [frames, N]."""

    sightings: Sightings
    noise: NoiseSums
    evidence: Tensor


@torch.no_grad()
@standard_arithmetic()
def learn_site(known: Knowledge, context: LearningContext) -> Estimate:
    """Everything that a checked recording shows."""
    with elapsed_time("learn: first estimates", context.progress):
        start = first_estimates(known, context)
        stated = start.recording.deployment(context.device, context.options.strongest_aps)
    rounds = _Rounds(Estimate.at(start, stated, Scope.of(start, context)), context)
    for number in range(1, _MOST_ROUNDS + 1):
        with progress_bar(rounds.n_frames, "frame", f"learn: round {number}", context.progress) as bar:
            changed = rounds.run(bar.update)
        kept = [part for part in PARTS if part in rounds.estimate.verdicts and rounds.estimate.verdicts[part].kept]
        milestone(
            f"learn: round {number} of at most {_MOST_ROUNDS} keeps {', '.join(kept) or 'what was stated'}",
            context.progress,
        )
        if changed < _SETTLED or rounds.has_found_nothing:
            break
    return rounds.with_fitted_traffic()


class _Rounds:
    """What each stretch has shown, which every round replaces with better."""

    def __init__(self, estimate: Estimate, context: LearningContext) -> None:
        self.estimate, self._context = estimate, context
        stated, self.n_frames = estimate.stated, context.received.shape[0]
        links, antennas = len(stated.links), stated.antennas
        per_link = 16 * (3 * min(_STRETCHES * _SIGHTINGS, self.n_frames) * (antennas + 2) + 12 * antennas**2)
        needed = links * per_link + 24 * self.n_frames * stated.n_users
        require_memory(needed, f"learning {links:,} links from {self.n_frames:,} frames", stated.device)
        self._window = min(_WINDOW, math.ceil(self.n_frames / _STRETCHES))
        firsts = np.arange(0, self.n_frames, self._window)
        self._stretches = np.array_split(firsts, min(_STRETCHES, len(firsts)))
        self._nothing = Sightings.none(antennas, stated.device)
        self._sightings = [self._nothing] * len(self._stretches)
        self._noise = [NoiseSums.none(stated.n_aps, stated.device)] * len(self._stretches)
        self._evidence = torch.zeros(self.n_frames, stated.n_users, dtype=torch.float32, device=stated.device)
        self._active = torch.zeros_like(self._evidence, dtype=torch.bool)
        self._priors: Tensor | None = None

    @property
    def has_found_nothing(self) -> bool:
        """Nothing under which another round would see more."""
        estimate = self.estimate
        same_noise = (estimate.noise / estimate.stated.noise_variance).log().abs().max() < math.log(2)
        return estimate.fitted.as_stated and not self._has_chosen_neural and bool(same_noise)

    @property
    def _has_chosen_neural(self) -> bool:
        return self.estimate.scope.traffic and isinstance(self.estimate.traffic, NeuralTraffic)

    def run(self, progress: Callable[[int], object]) -> float:
        """One round. Returns the share of the detections that it has changed."""
        frames = iter(self._context.received)
        for number, firsts in enumerate(self._stretches):
            self._sightings[number] = self._nothing
            estimate = self.estimate.with_links(sum(self._sightings, self._nothing)).with_noise(self._noise)
            self._noise[number] = NoiseSums.none(estimate.stated.n_aps, estimate.stated.device)
            first = int(firsts[0])
            for shown in self._detect(estimate, firsts, frames):
                self._sightings[number] = (self._sightings[number] + shown.sightings).thinned(_SIGHTINGS)
                self._noise[number] = self._noise[number].plus(shown.noise)
                self._evidence[first : first + len(shown.evidence)] = shown.evidence
                first += len(shown.evidence)
                progress(len(shown.evidence))
        estimate = self.estimate.with_chain(self._evidence).with_noise(self._noise)
        self.estimate = self._with_traffic(estimate.with_links(sum(self._sightings, self._nothing)))
        priors = self.estimate.chain.p_active.logit() if self._priors is None else self._priors
        before, self._active = self._active, self._evidence + priors > 0
        return int((before != self._active).sum()) / max(int(self._active.sum()), 1)

    def with_fitted_traffic(self) -> Estimate:
        estimate, traffic = self.estimate, self._context.options.traffic
        if not self._has_chosen_neural and traffic != LEARN:
            return estimate
        steps = next((steps for most, steps in _FITTING_STEPS if self._evidence.numel() <= most), STEPS)
        fitted = fitted_traffic(estimate.traffic, self._evidence, estimate.users, self._context, steps)
        return replace(estimate, traffic=fitted)

    def _with_traffic(self, estimate: Estimate) -> Estimate:
        evidence, users = self._evidence, estimate.users
        if estimate.scope.traffic:
            neural, window = load_traffic().to(evidence.device), estimate.start.receiver.window
            model, self._priors, verdict = choose_activity(neural, evidence, users, window)
            return replace(estimate, traffic=model).judged(verdict)
        if (given := estimate.traffic) is not None:
            self._priors = given.checked(given.to(evidence.device).smooth(evidence, users), evidence)
        return estimate

    def _detect(self, estimate: Estimate, firsts: np.ndarray, frames: Iterator[np.ndarray]) -> Iterator[_Shown]:
        """The windows that start at ``firsts``, in batches that do not depend on the number of workers."""
        network, antennas = Network.build(estimate.deployment, self._context.dtype), estimate.stated.antennas
        kind = EpDetector if network.pilot_length <= _SHORT_PILOTS else RobustDetector
        detector = kind(_ITERATIONS, _TOLERANCE).assuming(estimate.model)
        long = network.n_columns * network.pilot_length * antennas * self._window * len(firsts) > _SHORT_JOB
        size = min(network.batch_size(self._window, antennas), math.ceil(len(firsts) / (_PARTS if long else 1)))

        def batches() -> Iterator[tuple[int, Tensor]]:
            for first in firsts[::size].tolist():
                count = min(first + size * self._window, int(firsts[-1]) + self._window, self.n_frames) - first
                yield first, torch.from_numpy(np.stack(list(islice(frames, count))))

        needed = 2 * size * network.window_bytes(self._window, antennas)
        task = partial(self._show, detector, network, estimate.fitted.mixture)
        return in_order(task, batches(), "auto" if long else 1, network.device, needed)

    @torch.no_grad()
    def _show(
        self, detector: LayeredDetector, network: Network, mixture: GainMixturePrior | None, batch: tuple[int, Tensor]
    ) -> _Shown:
        first, received = batch
        count = len(received)

        def in_windows(values: Tensor, blank: int = 0) -> Tensor:
            """The last is filled with frames of zeros, which are missing data."""
            padding = (0, 0) * (values.ndim - 1) + (0, -count % self._window)
            return pad(values, padding, value=blank).unflatten(0, (-1, self._window))

        numbers = in_windows(torch.arange(first, first + count, device=network.device), blank=-1)
        prior = None if self._priors is None else in_windows(self._priors[first : first + count].to(network.dtype))
        beliefs = as_learned(infer(detector, network, in_windows(received), prior=prior), mixture)
        # A window whose numbers overflowed says nothing.
        evidence = network.by_user(beliefs.state.evidence).flatten(0, 1)[:count].nan_to_num(0, 0, 0)
        return _Shown(Sightings.of(beliefs, numbers), NoiseSums.of(beliefs, numbers >= 0), evidence.float())
