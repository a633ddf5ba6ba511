"""Drift along the pilot as two learners: the correlation that is stated, and the one that the samples show."""

from dataclasses import replace

import numpy as np

from unfolded_gamp.diagnostics.ramps import are_sparse
from unfolded_gamp.diagnostics.signatures import ambiguous_drift
from unfolded_gamp.errors import require, warn
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.drift.search import FirstLook, looks_constant_in_part, search_correlation
from unfolded_gamp.learning.drift.tones import identity_if_likelier, may_fade_alone
from unfolded_gamp.learning.options import LEARN
from unfolded_gamp.learning.sample import Sample
from unfolded_gamp.learning.statistics import estimate_statistics, with_statistics, without_learned_statistics
from unfolded_gamp.system.selectivity import require_short_enough


def with_stated_drift(known: Knowledge, context: LearningContext) -> Knowledge:
    """With the pilot correlation of the options; or the recording's own, unless the options set that aside."""
    options, detector = context.options, known.receiver.detector
    length = len(known.recording.pilots)
    if options.stated_drift.names:
        stated = " and ".join(options.stated_drift.names)
        require(
            detector.models_drift,
            f"detector={detector.name} does not model drift, so it cannot use {stated}; detector=robust does",
        )
        return _with_correlation(known, options.stated_drift.correlation(length))
    if options.drift == LEARN:
        require_short_enough(length)
        if not detector.models_drift:
            warn(f"detector={detector.name} does not model drift, so drift=learn is not used")
    return known if options.drift == "auto" else _with_correlation(known, None)


def with_learned_drift(known: Knowledge, context: LearningContext) -> Knowledge:
    """With the correlation that the sample shows, if none is stated. Learned statistics are learned again under it."""
    mode = context.options.drift
    wanted = mode != "none" and known.recording.pilot_correlation is None and known.receiver.detector.models_drift
    if not wanted or context.sample is None:
        return known
    if mode == "auto" and not context.shared and not are_sparse(known.recording.pilots):
        deployment = known.recording.deployment(context.device, context.options.strongest_aps)
        if looks_constant_in_part(deployment, context.sample, context.dtype, context.model):
            return known
    first = FirstLook.of(context.lay_out(known.recording), context.sample, context.model)
    searches = first.centre is not None or mode == LEARN
    fades_alone = may_fade_alone(known.recording, first, context.lay_out)
    if not searches and not fades_alone:
        return known
    doubts = (*known.doubts, *ambiguous_drift(first.network, first.frames, mode))
    known = replace(known, drift_searched=True, doubts=doubts)
    # Under constant channels, drift has passed for noise and for more users.
    stated = without_learned_statistics(known)

    def network_for(correlation: np.ndarray, frames: Sample) -> Network:
        recording = replace(stated.recording, pilot_correlation=correlation)
        return context.lay_out(estimate_statistics(recording, frames, context))

    correlation = None
    if searches:
        correlation = search_correlation(stated.recording, first, network_for, only_if_significant=mode == "auto")
    if fades_alone:
        correlation = identity_if_likelier(correlation, first, len(known.recording.pilots), network_for)
    if correlation is None:
        return known
    return with_statistics(_with_correlation(stated, correlation), context)


def _with_correlation(known: Knowledge, correlation: np.ndarray | None) -> Knowledge:
    return replace(known, recording=replace(known.recording, pilot_correlation=correlation))
