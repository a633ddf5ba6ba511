"""What a detector in a comparison knows of a deployment: what was stated, what it learns, or the truth."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.options import LearningOptions
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.learning.survey.passes import SurveyOptions, survey_recording
from unfolded_gamp.learning.table import learn
from unfolded_gamp.system.channels import told
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.simulator import Simulator

# What an arm is told where a learned model supplies the statistics.
MODEL = "model"
SURVEYED_FRAMES, _LEARNING_FRAMES = 480, 16
# Numbers of the validation trials that are learned from and surveyed, apart from those that tuning uses.
_LEARNING_TRIALS, _SURVEY_TRIALS = 2**30, 2**31
# The endings of a detector's name, and the values of the setting ``drift`` that they stand for.
DRIFT_ENDINGS = {"drift_ignored": "none", "drift_learned": "learn", "drift_known": "known"}


def split_knowledge(name: str) -> tuple[str, str | None]:
    """``robust+surveyed120`` to ``robust`` and ``surveyed120``."""
    match = re.fullmatch(rf"(.+)\+(stated|true|surveyed(?:[1-9]\d*)?|{'|'.join(DRIFT_ENDINGS)})", name)
    return (match[1], match[2]) if match else (name, None)


def as_told(simulator: Simulator, deployment: Deployment, knowledge: str | None, dtype: torch.dtype) -> Deployment:
    """The same links, with the statistics of ``knowledge``: ``stated``, ``true`` or ``surveyedFRAMES``."""
    if knowledge is None:
        return deployment
    if knowledge == "true":
        return simulator.told_the_truth(deployment)
    stated = simulator.as_stated(deployment)
    if knowledge == "stated":
        return stated
    stated = told(stated, max_delay=simulator.channel_model(deployment).max_delay)
    frames = int(knowledge.removeprefix("surveyed") or SURVEYED_FRAMES)
    recording = _record(simulator, deployment, stated, first=_SURVEY_TRIALS, frames=frames)
    survey = survey_recording(recording, SurveyOptions(), device=deployment.device, dtype=dtype)
    return _network_of(survey.applied_to(recording), deployment)


def as_modelled(simulator: Simulator, deployment: Deployment, site: SiteModel, keep: Collection[str]) -> Deployment:
    """With the values of the ``site``, but for those to ``keep``. A recording's deployment has them already."""
    if simulator.recording is not None:
        return deployment
    return _network_of(site.applied_to(without_signals(deployment), keep), deployment)


def without_signals(deployment: Deployment) -> Recording:
    shape = (0, deployment.n_aps, deployment.received_length, deployment.antennas)
    return Recording.of_deployment(deployment, np.empty(shape, np.complex64))


def as_learned(
    simulator: Simulator,
    deployment: Deployment,
    known: Deployment,
    unknown: tuple[str, ...],
    drift: str | None,
    dtype: torch.dtype,
) -> Deployment:
    """``known``, with its ``unknown`` statistics learned from ``deployment``'s signals, as `detect` would.

    Args:
        drift: ``auto``, ``learn``, ``none`` or ``known``; None leaves it as it is. The largest delay is never
            learned, so all but ``none`` are told it.
    """
    if drift == "none":
        known = told(known, pilot_correlation=None, max_delay=known.extra_symbols)
    elif drift:
        model = simulator.channel_model(deployment)
        stated = {"known": model.pilot_correlation, "auto": known.pilot_correlation}.get(drift)
        known = told(known, pilot_correlation=stated, max_delay=model.max_delay)
    learns_drift = drift in ("auto", "learn") and known.pilot_correlation is None
    if not (unknown or learns_drift):
        return known
    hidden: dict[str, Any] = dict.fromkeys(unknown)
    recording = _record(simulator, deployment, known, first=_LEARNING_TRIALS, frames=_LEARNING_FRAMES)
    recording = replace(recording, **hidden)
    if drift is not None and learns_drift:
        options = LearningOptions(drift=drift)
    else:
        # Either way, the drift stays as it is told.
        options = LearningOptions(drift="none" if known.pilot_correlation is None else "auto")
    context = LearningContext(recording.received, options, deployment.device, dtype)
    return _network_of(learn(Knowledge(recording), context).recording, deployment)


def _network_of(recording: Recording, deployment: Deployment) -> Deployment:
    """What was learned from the pilots of ``deployment``, whose payload stays."""
    return replace(recording.deployment(deployment.device), payload=deployment.payload)


def _record(simulator: Simulator, deployment: Deployment, known: Deployment, first: int, frames: int) -> Recording:
    """Frames that no trial sees, with the statistics of ``known``."""
    _, index = (deployment.source or deployment).origin
    draws = simulator.without_data().long_trial(deployment, "validation", first + index, frames, from_start=True)
    return Recording.of_deployment(known, np.stack([draw.received.cpu() for draw in draws]))
