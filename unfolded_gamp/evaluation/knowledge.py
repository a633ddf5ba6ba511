"""What a detector in a comparison is told of the links: what was stated, what a survey learns, or the truth."""

import re
from itertools import islice

import numpy as np
import torch

from unfolded_gamp.receiver.survey.passes import SurveyOptions, survey_recording
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.simulator import Simulator

SURVEYED_FRAMES = 480
# Trial numbers of the surveyed recordings, apart from those that tuning and learning use.
_SURVEY_TRIALS = 2**31


def split_knowledge(name: str) -> tuple[str, str | None]:
    """``robust+surveyed120`` to ``robust`` and ``surveyed120``."""
    match = re.fullmatch(r"(.+)\+(stated|true|surveyed(?:[1-9]\d*)?)", name)
    return (match[1], match[2]) if match else (name, None)


def as_told(simulator: Simulator, deployment: Deployment, knowledge: str | None, dtype: torch.dtype) -> Deployment:
    """The same links, with the statistics of ``knowledge``. A survey sees frames that no trial does."""
    if knowledge is None:
        return deployment
    if knowledge == "true":
        return simulator.told_the_truth(deployment)
    stated = simulator.as_stated(deployment)
    if knowledge == "stated":
        return stated
    draws = simulator.frames(deployment, "validation", _SURVEY_TRIALS + (deployment.source or deployment).origin[1])
    frames = int(knowledge.removeprefix("surveyed") or SURVEYED_FRAMES)
    recording = Recording.of_deployment(stated, np.stack([draw.received.cpu() for draw in islice(draws, frames)]))
    survey = survey_recording(recording, SurveyOptions(), None, deployment.device, dtype)
    return survey.applied_to(recording).deployment(deployment.device)
