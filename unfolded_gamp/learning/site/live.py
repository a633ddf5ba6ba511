"""Learning a site beside a stream, from the past alone and in constant memory.

Every few frames, the links, the noise and the chain are estimated anew from what the decided frames have shown. Now and
then, a review runs `first_estimates` on the latest samples, for the drift, the output channel and gross errors.
Every frame is detected under what earlier ones have taught, so no false alarm can confirm itself.
"""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.detectors.inference import Beliefs
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.traffic_choice import load_traffic
from unfolded_gamp.errors import require
from unfolded_gamp.hardware import CPU
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.options import LEARN
from unfolded_gamp.learning.site import moves
from unfolded_gamp.learning.site.activity import choose_activity
from unfolded_gamp.learning.site.estimate import Estimate
from unfolded_gamp.learning.site.live_check import LiveCheck
from unfolded_gamp.learning.site.live_state import pack_estimate, unpack_estimate
from unfolded_gamp.learning.site.noise import NoiseSums
from unfolded_gamp.learning.site.result import SiteModel, on_links
from unfolded_gamp.learning.site.sightings import Sightings, as_learned
from unfolded_gamp.learning.site.start import Scope, first_estimates
from unfolded_gamp.learning.statistics import with_first_guesses
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.model.saved.weights import copy_of
from unfolded_gamp.receiver.stream_learner import Revision
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.recording import Recording

# What is kept: frames of samples and of evidence, each link's sightings, and the noise between so many estimates.
_SAMPLES, _EVIDENCE, _SIGHTINGS, _NOISE_STRETCHES = 32, 128, 24, 4
# Frames between two estimates: this share of those so far, within these bounds. After a move it is the fewest.
_GAP_SHARE, _FEWEST_FRAMES, _MOST_FRAMES = 1 / 8, 5, 32
# The chain is fitted again after this share more frames, or when half of its evidence is new.
_CHAIN_GAP_SHARE = 0.5
# The first review that is not forced, by how much each waits longer, and the most frames between two.
_FIRST_REVIEW, _REVIEW_GROWTH, _REVIEW_GAP = 8, 4, 512


class LiveSite:
    """A `StreamLearner`. ``known.recording`` gives the network and its statements; its frames are never read.

    Args:
        given: that recording before any survey was applied to it.

    Attributes:
        traffic: what the stream should run. The shipped model falls back on the chain unless the past bears it out.
        first_guess, deployment: what the stream starts with. A guess stands in for each statistic that is not stated.
    """

    def __init__(self, known: Knowledge, context: LearningContext, given: Recording | None = None) -> None:
        receiver, options = known.receiver, context.options
        require(
            isinstance(receiver.detector, LayeredDetector),
            f"detector={receiver.detector.name} has no stream to learn beside; leave out window.streaming=true",
        )
        require(
            receiver.fronthaul.scheme != "df",
            "under fronthaul=df no link's estimate reaches the central unit, so a stream has nothing to learn from; "
            "learn the model without window.streaming, and give its file",
        )
        require(options.traffic != LEARN, "a stream cannot fit a traffic model, so leave out traffic=learn")
        self._given = given or known.recording
        guessed = with_first_guesses(known.recording, _typical_frame(known.recording))
        self.deployment = guessed.deployment(context.device, options.strongest_aps)
        pairs = self.deployment.links.pairs.cpu().numpy()
        self.first_guess = on_links(guessed, pairs)
        self._known = replace(known, recording=on_links(known.recording, pairs))
        self._context = replace(context, options=replace(options, strongest_aps=None), progress=False)
        scope = Scope.of(known, self._context)
        self._chooses_traffic = scope.traffic
        self.traffic: TrafficModel | None = load_traffic() if scope.traffic else receiver.traffic
        self.check = LiveCheck(lambda: (self._estimate, self._recent_frames()))
        self.revision: Revision | None = None

        device, n_users = self.deployment.device, self.deployment.n_users
        self._estimate = Estimate.at(self._known, self.deployment, scope)
        self._samples: deque[Tensor] = deque(maxlen=_SAMPLES)
        self._evidence = torch.zeros(_EVIDENCE, n_users, dtype=torch.float32, device=device)
        self._sightings = Sightings.none(self.deployment.antennas, device)
        self._noise = [NoiseSums.none(self.deployment.n_aps, device)] * _NOISE_STRETCHES
        self._surprise = torch.zeros(n_users, dtype=torch.float64, device=device)
        lacks = known.recording.unknowns or options.gain_scale_db is not None or options.stated_drift.names
        # Frames with a signal that have arrived and that have been decided, and when each task is due, by the first.
        self._arrived = self._decided = 0
        self._due = {"review": 1 if lacks or options.drift != "auto" else _FIRST_REVIEW, "estimate": _FEWEST_FRAMES}
        self._due["chain"] = _FIRST_REVIEW

    @property
    def site(self) -> SiteModel:
        estimate = self._estimate
        if self._chooses_traffic and self.traffic is not None and self._decided:
            choice = choose_activity(self.traffic, self._recent_evidence(), estimate.users, Window(streaming=True))
            estimate = replace(estimate, traffic=choice.model).judged(choice.verdict)
        return estimate.as_site(self._given, self._decided)

    def _recent_frames(self) -> LearningContext | None:
        """The context for the latest frames that hold a signal, if there are any."""
        if not self._samples:
            return None
        return replace(self._context, received=torch.stack(list(self._samples)).cpu().numpy())

    def before_step(self, arrivals: Tensor) -> None:
        for frame in arrivals:
            if frame.any():
                self._samples.append(frame.to(torch.complex128))
                self._arrived += 1
        due = {task for task, frames in self._due.items() if self._arrived >= frames}
        if not due & {"review", "estimate"}:
            return
        estimate = self._reviewed() if "review" in due else self._estimate
        if self._decided:
            estimate = estimate.with_links(self._sightings).with_noise(self._noise)
            if due & {"review", "chain"}:
                estimate = estimate.with_chain(self._recent_evidence())
                self._postpone("chain", min(_CHAIN_GAP_SHARE * self._arrived, _EVIDENCE / 2))
        self._noise = [*self._noise[1:], NoiseSums.none(self.deployment.n_aps, self.deployment.device)]
        self._postpone("estimate", np.clip(_GAP_SHARE * self._arrived, _FEWEST_FRAMES, _MOST_FRAMES))
        changed, self._estimate = not estimate.detects_as(self._estimate), estimate
        if changed:
            self._revise()
        if "review" in due:
            self.check.after_review(self._arrived)

    def after_step(self, beliefs: Beliefs, decided: slice) -> None:
        beliefs = as_learned(beliefs, self._estimate.fitted.mixture)
        network, state = beliefs.network, beliefs.state
        counted = torch.zeros_like(state.llr[..., 0], dtype=torch.bool)
        counted[:, decided] = beliefs.seen.has_signal.any(0)[:, decided, 0, 0, 0]
        numbers = torch.where(counted, self._decided + counted.cumsum(1) - 1, -1)
        evidence = network.by_user(state.evidence)[counted].nan_to_num(0, 0, 0).float()
        self._decided += len(evidence)
        self._evidence = torch.cat([self._evidence, evidence])[-_EVIDENCE:]
        self._noise[-1] = self._noise[-1].plus(NoiseSums.of(beliefs, counted))
        if not self._estimate.fitted.as_stated:
            self._forget_who_has_moved(moves.surprises(beliefs)[counted])
        self._sightings = self._sightings.followed_by(Sightings.of(beliefs, numbers), most=_SIGHTINGS)

    def _forget_who_has_moved(self, surprises: Tensor) -> None:
        self._surprise, moved = moves.after_frames(self._surprise, surprises)
        if moved.any():
            self._sightings = self._sightings.only(~moved[self.deployment.links.users[self._sightings.links]])
            self._due["estimate"] = min(self._due["estimate"], self._arrived + _FEWEST_FRAMES // 2)

    def _recent_evidence(self) -> Tensor:
        return self._evidence[-min(self._decided, _EVIDENCE) :]

    def _postpone(self, task: str, frames: float) -> None:
        self._due[task] = self._arrived + max(round(frames), 1)

    def _reviewed(self) -> Estimate:
        context = self._recent_frames()
        assert context is not None
        recording = replace(self._known.recording, received=context.received, activity=None, channels=None)
        start = first_estimates(replace(self._known, recording=replace(recording, link_channels=None)), context)
        self._due["review"] = max(min(_REVIEW_GROWTH * self._arrived, self._arrived + _REVIEW_GAP), _FIRST_REVIEW)
        estimate = self._starting_at(start)
        if not estimate.reads_samples_as(self._estimate):
            # What was not modelled has passed for noise, and for users. A long past is worth more than that harms.
            if self._arrived <= _SAMPLES:
                self._sightings = Sightings.none(self.deployment.antennas, self.deployment.device)
            self._noise = [NoiseSums.none(self.deployment.n_aps, self.deployment.device)] * _NOISE_STRETCHES
        return estimate

    def _starting_at(self, start: Knowledge) -> Estimate:
        return Estimate.at(start, start.recording.deployment(self._context.device), Scope.of(start, self._context))

    def _revise(self) -> None:
        detector: Any = copy_of(self._known.receiver.detector) if self.revision is None else self.revision.detector
        detector.model = self._estimate.model
        self.revision = Revision(
            detector.to(self.deployment.device), Network.build(self._estimate.deployment, self._context.dtype)
        )

    def state_dict(self) -> dict[str, Any]:
        """Of a size that does not depend on the frames so far."""
        shape = (_SAMPLES, self.deployment.n_aps, self.deployment.received_length, self.deployment.antennas)
        samples = torch.zeros(shape, dtype=torch.complex128, device=CPU)
        for place, frame in enumerate(self._samples):
            samples[place] = frame
        return {
            "counts": [self._arrived, self._decided],
            "due": dict(self._due),
            "samples": samples,
            "evidence": self._evidence.clone(),
            "sightings": self._sightings.padded(len(self.deployment.links) * _SIGHTINGS),
            "noise": torch.stack([torch.stack(each) for each in self._noise]),
            "surprise": self._surprise.clone(),
            "estimate": pack_estimate(self._estimate),
            "revised": self.revision is not None,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        device = self.deployment.device
        self._arrived, self._decided = saved["counts"]
        self._due = dict(saved["due"])
        self._samples = deque(saved["samples"][: self._arrived].to(device, copy=True), maxlen=_SAMPLES)
        self._evidence, self._surprise = (saved[name].to(device, copy=True) for name in ("evidence", "surprise"))
        self._sightings = Sightings.unpadded(saved["sightings"], device)
        self._noise = [NoiseSums(*each.to(device)) for each in saved["noise"]]
        self._estimate, self.revision = unpack_estimate(saved["estimate"], self._known, self._starting_at), None
        if saved["revised"]:
            self._revise()


def _typical_frame(recording: Recording) -> np.ndarray:
    """[1, U, 1, 1]: as strong as each AP's strongest link. No frame is decided under a noise guessed from it."""
    strongest = recording.gains.max(0)
    return np.sqrt(np.where(strongest > 0, strongest, strongest.max()))[None, :, None, None]
