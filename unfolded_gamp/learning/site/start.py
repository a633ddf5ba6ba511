"""Where learning a site starts: what a sample of its frames shows, and what may be learned beyond that."""

from dataclasses import dataclass, replace
from typing import Any, Self

from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.traffic_choice import AUTO, traffic_obstacle
from unfolded_gamp.diagnostics.check import judge
from unfolded_gamp.diagnostics.examination import SHORTEST_PILOTS, Context
from unfolded_gamp.diagnostics.figures import Excerpt
from unfolded_gamp.diagnostics.findings import Fit
from unfolded_gamp.diagnostics.guard import guarded_fit
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.base import Knowledge, LearningContext, Verdict
from unfolded_gamp.learning.drift.search import detect_sample
from unfolded_gamp.learning.drift.summary import changing_power
from unfolded_gamp.learning.gain_errors import gain_errors_obstacle
from unfolded_gamp.learning.options import LEARN
from unfolded_gamp.learning.scale import estimate_scale
from unfolded_gamp.learning.statistics import STATISTICS
from unfolded_gamp.learning.table import learn
from unfolded_gamp.model.model import Model

# A fault hides those that the fit check tests after it, so it looks again once that is mended.
_MOST_CURES = 3
# What the first look detects: so many frames of one AP, or fewer of more, for so many iterations.
_FRAMES, _FEWEST_FRAMES, _ITERATIONS = 16, 4, 16
# The rounds mend a smaller error of all gains, and the scale's own estimate can be as far off.
_FAR_OFF_DB = 5.0
# What is learned anew for each kind of finding. From such a start, too few users would be detected to learn from.
_CURES = {
    "scale": ("gain_scale_db", "noise_variance"),
    "gains": ("gain_scale_db",),
    "noise": ("noise_variance",),
    "activity": ("p_active", "p_stay", "noise_variance"),
    "residual": ("noise_variance",),
}


@dataclass(frozen=True)
class Scope:
    """What may be learned. A setting that the user has given stands, and so does a part of the user's own.

    Attributes:
        unknown: the `STATISTICS` that nothing states, or whose stated value has proved far off.
        stated: those that stand unless others explain held-out frames better.
        directions: the detector uses covariances and steady parts.
        mixture: it can take a mixture of gain errors.
        traffic: it can take a traffic model, and has none.
    """

    unknown: frozenset[str]
    stated: frozenset[str]
    directions: bool
    mixture: bool
    traffic: bool

    @classmethod
    def of(cls, start: Knowledge, context: LearningContext) -> Self:
        receiver, options = start.receiver, context.options
        unknown = frozenset(STATISTICS) & set(start.learned)
        wants_traffic = options.traffic == AUTO and receiver.traffic is None
        return cls(
            unknown=unknown,
            stated=frozenset(STATISTICS) - unknown - context.given,
            directions=receiver.detector.uses_covariances,
            mixture=gain_errors_obstacle(start, shared=False) is None,
            traffic=wants_traffic and traffic_obstacle(receiver.detector, receiver.fronthaul.scheme) is None,
        )


def first_estimates(known: Knowledge, context: LearningContext) -> Knowledge:
    """The learners of `table`, and again without any statement that the fit check finds to be far off."""
    # Both are learned later, from more frames.
    options = replace(context.options, gain_errors="none", traffic=AUTO)
    anew = {"gain_scale_db"} if options.gain_scale_db is None and _has_placeholders(known, context) else set()
    for attempt in range(_MOST_CURES + 1):
        blanks: dict[str, Any] = dict.fromkeys(anew & set(STATISTICS))
        own = context.with_options(replace(options, gain_scale_db=LEARN) if "gain_scale_db" in anew else options)
        start = learn(replace(known, recording=replace(known.recording, **blanks)), own)
        fit = Fit() if attempt == _MOST_CURES else _first_look(start, own)
        start = replace(start, doubts=(*start.doubts, *fit.failures))
        wanted = {name for kind in fit.kinds for name in _CURES.get(kind, ())} - context.given - set(start.learned)
        if not wanted:
            break
        anew |= wanted
    return _with_drift_verdict(start, context)


def _has_placeholders(known: Knowledge, context: LearningContext) -> bool:
    """A recording without gains gets 1 for all. That may also be their true value."""
    recording = known.recording
    if not (recording.gains == 1).all() or len(recording.pilots) < SHORTEST_PILOTS:
        return False
    return abs(estimate_scale(recording, context)) > _FAR_OFF_DB


def _first_look(start: Knowledge, context: LearningContext) -> Fit:
    context.sample_for("the model")
    network = context.lay_out(start.recording)
    if network.pilot_length < SHORTEST_PILOTS:
        return Fit()
    return fit_of_sample(network, start, start.receiver.model, context, site_learned=False)


@guarded_fit
def fit_of_sample(
    network: Network, start: Knowledge, model: Model, context: LearningContext, site_learned: bool
) -> Fit:
    """The fit check on a few frames of the sample, which `robust` detects under that ``model``."""
    sample = context.sample_for("the model").thinned(max(_FRAMES // network.n_aps, _FEWEST_FRAMES))
    network = network if start.receiver.detector.models_drift else network.flat
    detection = detect_sample(model, network, sample, _ITERATIONS)
    excerpt = Excerpt.of(sample.numbers.ravel().tolist(), sample.frames[0].numpy().astype(complex), detection, network)
    advice = Context(
        learned=tuple(start.learned),
        gain_scale_db=start.gain_scale_db,
        surveyed=site_learned,
        drift="learn" if start.drift_searched else context.options.drift,
        temporal=False,
        ambiguity=start.doubts if site_learned else (),
        allows_for_gain_errors=True,
        model=model,
        site_learned=site_learned,
    )
    return judge(network, excerpt, advice)


def _with_drift_verdict(start: Knowledge, context: LearningContext) -> Knowledge:
    correlation, detector = start.recording.pilot_correlation, start.receiver.detector
    if start.drift_searched and correlation is not None:
        return start.with_verdict(Verdict("drift", True, f"within the pilot, {changing_power(correlation)}"))
    if correlation is None and context.options.drift != "none" and isinstance(detector, LayeredDetector):
        return start.with_verdict(Verdict("drift", False, "none"))
    return start
