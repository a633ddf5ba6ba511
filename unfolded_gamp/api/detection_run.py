"""What is kept of a recording's frames as they are decided: for the fit check, the scores and the outputs."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, Self

import numpy as np
import torch

from unfolded_gamp.decoding.decoder import NONE, Decoder
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.detectors.traffic_choice import MARKOV, traffic_obstacle
from unfolded_gamp.diagnostics.advice import SiteLearning
from unfolded_gamp.diagnostics.data import DataCheck
from unfolded_gamp.diagnostics.examination import Context
from unfolded_gamp.diagnostics.findings import Fit
from unfolded_gamp.diagnostics.recorded import RecordingCheck
from unfolded_gamp.errors import warn
from unfolded_gamp.io.detections import DetectionWriter, fit_arrays
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.drift.summary import Drift
from unfolded_gamp.learning.gain_errors import gain_errors_obstacle, mixture_of
from unfolded_gamp.learning.options import LEARN
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.receiver.convergence import WindowLog
from unfolded_gamp.receiver.deployed import AsTensors, DeployedReceiver, ThresholdOptions
from unfolded_gamp.receiver.packets import decode_in_order, decoder_for
from unfolded_gamp.receiver.receiver import Progress, Receiver
from unfolded_gamp.receiver.top import counts_by_frame
from unfolded_gamp.scoring.recorded import Scorer
from unfolded_gamp.system.recording import Frames


@dataclass
class DetectionRun:
    """The frames decided so far.

    Attributes:
        writer: holds the decisions and estimates. Of several ranks, only the first has one.
        gains_questioned: ``gain_errors=learn`` was given, whatever it found.
        site: the model that was learned or given. A stream's is there once the run is concluded.
        site_from_all_frames: it was learned from this recording, before any frame was decided.
        decoder, data_check: of the data, if there are any to decode.
        top_counts: with ``top``, how many users are active in each of the frames to come.
    """

    known: Knowledge
    deployed: DeployedReceiver
    check: RecordingCheck
    scorer: Scorer
    windows: WindowLog = field(default_factory=WindowLog)
    writer: DetectionWriter | None = None
    gains_questioned: bool = False
    site: SiteModel | None = None
    site_from_all_frames: bool = False
    decoder: Decoder | None = None
    data_check: DataCheck | None = None
    top_counts: Iterator[int] | None = None

    @classmethod
    def before_any_frame(
        cls, known: Knowledge, context: LearningContext, thresholds: ThresholdOptions, decode: str | None = NONE
    ) -> Self:
        deployment = known.recording.deployment(context.device, context.options.strongest_aps)
        decoder = decoder_for(
            deployment,
            decode,
            known.receiver.fronthaul,
            keeps_decisions=thresholds.false_alarm is not None,  # that rate is met by simulating the pilots alone
            seeks_ramps=context.options.drift != "none",
        )
        if decoder is not None and deployment.max_delay:
            warn("the decoder takes the data of late devices (max_delay) as on time; it loses those that are late too")
        deployed = DeployedReceiver.of(
            known.receiver,
            deployment,
            thresholds,
            received=context.received,
            dtype=context.dtype,
            shared=context.shared,
            progress=context.progress,
        )
        known.release_pilots()
        data_check = None if decoder is None else DataCheck(decoder, known.recording.n_frames)
        top_counts = counts_by_frame(thresholds.top, known.recording)
        return replace(cls.of(known, context, deployed), decoder=decoder, data_check=data_check, top_counts=top_counts)

    @classmethod
    def of(cls, known: Knowledge, context: LearningContext, deployed: DeployedReceiver) -> Self:
        network = deployed.network if deployed.receiver.detector.models_drift else deployed.network.flat
        advice, learner = partial(_context_for_advice, known, context, deployed), deployed.receiver.learner
        check = RecordingCheck(network, known.recording.received, advice, None if learner is None else learner.check)
        scorer = Scorer(known.recording, deployed.deployment)
        return cls(
            known,
            deployed,
            check,
            scorer,
            gains_questioned=context.options.gain_errors == LEARN,
            site_from_all_frames=context.options.learns_site and learner is None,
        )

    def decide(self, received: Frames, progress: Progress | None = None) -> Iterator[Detection]:
        """What each window decided, with its bits, as it is reported."""
        deployed, data = self.deployed, self.known.recording.data
        parts: Iterator[Detection] = map(self._at_operating_point, deployed.decide(received, progress))
        if self.decoder is not None and data is not None:
            samples = zip(AsTensors(received), AsTensors(data), strict=True)
            network = deployed.network if deployed.share is None else deployed.share.uncounted_network
            parts = decode_in_order(self.decoder, deployed.receiver, network, parts, samples, self.data_check)
        return map(self._scored, parts)

    def add(self, own: Detection) -> Detection:
        """Take the next item of `DeployedReceiver.decide`, and return it as it is reported, without bits."""
        return self._scored(self._at_operating_point(own))

    def _at_operating_point(self, own: Detection) -> Detection:
        self.check.add(own)
        part = self.deployed.at_threshold(own)
        if self.top_counts is None:
            return part
        counts = part.llr.new_tensor(list(islice(self.top_counts, part.llr.shape[1])), dtype=torch.int64)
        return part.with_top(counts[None, :, None])

    def _scored(self, own: Detection) -> Detection:
        part = self.deployed.collected(own)
        self.scorer.add(part.active, part.estimates, part.llr - part.threshold, part.bit_llr)
        self.windows.add(part)
        return part

    def conclude(self) -> Fit:
        """The fit check's outcome, with a warning for each fault and for windows that did not settle."""
        if (learner := self.deployed.receiver.learner) is not None:
            self.site = learner.site
        fit = self.check.conclude(() if self.data_check is None else self.data_check.findings())
        self.windows.warn_of_failures(self.deployed.receiver, fit)
        return fit

    @property
    def uses_all_frames(self) -> bool:
        """A model has seen every frame before any was decided: to predict from, or to be fitted to."""
        return self.deployed.receiver.uses_all_frames or self.known.traffic_fitted or self.site_from_all_frames

    @property
    def mean_latency(self) -> float:
        return (self.windows.frames - 1) / 2 if self.uses_all_frames else self.deployed.receiver.mean_latency

    @property
    def learned_beforehand(self) -> list[str]:
        """What the detector took from frames all over the recording, which a live receiver must have known before."""
        names = list(self.known.learned)
        if self.drift is not None and self.drift.learned:
            names.append("the drift")
        if self.gains_questioned and mixture_of(self.deployed.receiver.detector) is not None:
            names.append("the gain errors")
        if self.deployed.threshold_learned:
            names.append("the threshold")
        return names

    @property
    def drift(self) -> Drift | None:
        """The pilot correlation in use, if any."""
        deployed = self.deployed
        correlation = deployed.deployment.pilot_correlation
        if deployed.columns is None or correlation is None or not deployed.receiver.detector.models_drift:
            return None
        per_link = len(deployed.columns.links) / len(deployed.deployment.links)
        return Drift(correlation.cpu().numpy(), self.known.drift_searched, per_link)

    @property
    def gain_errors(self) -> str | None:
        """A line on how wrong the gains are taken to be. None if nobody has asked."""
        mixture = mixture_of(self.deployed.receiver.detector)
        if mixture is not None:
            which = "stated" if self.site is None else "learned"
            return f"Gain errors: links against their {which} gains are {mixture.in_words()}"
        if self.gains_questioned:
            return "Gain errors: the signals show none clearly, so the stated gains stand"
        return None

    def arrays(self, fit: Fit) -> dict[str, Any]:
        """What a detection file holds beyond the frames."""
        receiver = self.deployed.receiver
        arrays = {
            "links": self.deployed.deployment.links.pairs.cpu().numpy(),
            "converged": np.array(self.windows.converged),
            "iterations": np.array(self.windows.iterations),
            "window_first_frame": np.array(self.windows.first_frame),
            "mean_latency": self.mean_latency,
            "uses_all_frames": self.uses_all_frames,
            "uses_later_frames": self.uses_all_frames or bool(self.learned_beforehand),
            "threshold_shift": self.deployed.threshold_shift,
            "gain_scale_db": self.known.gain_scale_db,
            "detector": receiver.detector.name,
            **{f"learned_{name}": value for name, value in self.known.learned.items()},
            **fit_arrays(fit),
        }
        if self.decoder is not None:
            arrays |= {"decode": self.decoder.method, "modulation": self.decoder.payload.modulation}
        if receiver.traffic is not None:
            arrays["traffic_model"] = receiver.traffic.describe()
        if self.site is not None:
            arrays |= {"model": "\n".join(self.site.lines()), "model_kept": ", ".join(self.site.kept)}
        if self.drift is not None:
            arrays |= {"pilot_correlation": self.drift.correlation, "drift": self.drift.describe()}
        if self.gain_errors is not None:
            mixture = mixture_of(receiver.detector)
            arrays |= {
                "gain_errors": self.gain_errors,
                "gain_factors_db": np.zeros(1) if mixture is None else np.array(mixture.factors_db),
                "gain_weights": np.ones(1) if mixture is None else np.array(mixture.weights),
            }
        return arrays


def _context_for_advice(known: Knowledge, context: LearningContext, deployed: DeployedReceiver) -> Context:
    receiver = deployed.receiver
    detector, window, markov = receiver.detector, receiver.window, receiver.traffic is None
    if not detector.models_drift:
        drift = "ignored"
    elif known.drift_searched:
        drift = "learn"
    else:
        drift = context.options.drift
    frame_by_frame = detector.framewise or (window.size == 1 and not window.streaming)
    untried = context.options.gain_errors != LEARN and not context.options.learns_site
    return Context(
        learned=tuple(known.learned),
        gain_scale_db=known.gain_scale_db,
        surveyed=bool(known.recording.surveyed) or deployed.deployment.links.covariances is not None,
        received=context.received,
        drift=drift,
        temporal=markov and (detector.sequential or not frame_by_frame),
        ambiguity=known.doubts,
        markov=markov,
        model=receiver.model,
        could_take_traffic=markov and traffic_obstacle(detector, receiver.fronthaul.scheme) is None,
        allows_for_gain_errors=mixture_of(detector) is not None,
        site_learned=context.options.learns_site,
        could_learn_gain_errors=untried and gain_errors_obstacle(known, shared=context.shared) is None,
        site_learning=_site_learning(context, receiver),
    )


def _site_learning(context: LearningContext, receiver: Receiver) -> SiteLearning:
    options, standing = context.options, set(context.given)
    if options.drift == "none":
        standing.add("drift=none")
    if isinstance(options.traffic, str) and options.traffic == MARKOV:
        standing.add("traffic=markov")
    # A stream that learns cannot fit a traffic model.
    if receiver.window.streaming and options.traffic == LEARN:
        standing.add("traffic=learn")
    return SiteLearning.of(
        receiver.detector,
        refused=context.shared or (receiver.window.streaming and receiver.fronthaul.scheme == "df"),
        standing=standing,
        has_site=options.model is not None,
    )
