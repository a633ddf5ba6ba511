"""``model=learn`` in an evaluation. The model is kept, since other hardware would round it differently."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_gamp.api.evaluation_options import EvaluationOptions
from unfolded_gamp.api.simulation import record
from unfolded_gamp.api.sites import with_learned_site
from unfolded_gamp.detectors.traffic_choice import AUTO, LEARN
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.evaluation.agreement import first_found, offer
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.evaluation.knowledge import SURVEYED_FRAMES
from unfolded_gamp.hardware import resolve_dtype
from unfolded_gamp.io.site_models import load_model, save_model
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.options import LearningOptions
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.simulator import Simulator

# Raised when learning a site changes its results, so that a kept model is learned again.
_LEARNING_REVISION = 1


def learned_site(
    simulator: Simulator, receiver: Receiver, options: EvaluationOptions, say: Callable[[str], Any]
) -> SiteModel:
    """The one that an earlier run or another shard has learned from the same, or else a new one."""
    require(simulator.scenario.survey is None, "give survey or model, not both; a model holds all that a survey does")
    name, folder = Path(f"site-{_key(simulator, receiver, options)}", "site.model"), options.training_folder("site")
    own = None
    if (found := first_found(name, [folder, *options.merged_training_folders()])) is None:
        own = learned = _learn(simulator, receiver, options)
        found = folder / name
        # No file can hold some of a user's parts. Each run then has its own model.
        with suppress(InputError):
            if offer(found, lambda path: save_model(path, learned)):
                return own
    with suppress(InputError):
        site = load_model(found, like=receiver.model)
        say(f"Model: as learned before, in {found}")
        return site
    return own or _learn(simulator, receiver, options)


def _key(simulator: Simulator, receiver: Receiver, options: EvaluationOptions) -> str:
    """Of all that `_learn` depends on."""
    window = Window()
    arm = Arm("", replace(receiver, window=window))
    alone = Experiment(simulator, [arm], dtype=resolve_dtype(options.dtype), frames=window.size)
    digest = hashlib.sha256(f"{alone.fingerprint} {options.traffic == AUTO} {_LEARNING_REVISION}".encode())
    for frame in () if simulator.recording is None else simulator.recording.received:
        digest.update(np.asarray(frame).tobytes())
    return digest.hexdigest()[:12]


def _learn(simulator: Simulator, receiver: Receiver, options: EvaluationOptions) -> SiteModel:
    """As `detect` would learn it: from the scenario's recording, or else from one that `simulate` draws."""
    recording = simulator.recording
    if recording is None:
        log = simulator.framed_log
        # A log plays from its start, and its later frames are the trials'.
        frames = SURVEYED_FRAMES if log is None else min(SURVEYED_FRAMES, len(log.stretch("train")))
        recording = record(simulator.without_data(), frames, channels="none")
    known = Knowledge(recording, replace(receiver, window=Window()))
    learning = LearningOptions(model=LEARN, traffic=options.traffic, seed=simulator.seed)
    dtype, model = resolve_dtype(options.dtype), known.receiver.model
    context = LearningContext(recording.received, learning, simulator.device, dtype, progress=True, model=model)
    _, site = with_learned_site(known, context, recording)
    return site
