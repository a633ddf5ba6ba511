"""``traffic=learn``: the neural traffic model, fitted to a recording with no truth."""

from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_gamp import __version__
from unfolded_gamp.errors import require
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.options import LEARN
from unfolded_gamp.model.activity.base import TrafficModel, Users
from unfolded_gamp.model.activity.fitting import STEPS, examples_of, fit
from unfolded_gamp.model.activity.neural import NeuralTraffic
from unfolded_gamp.progress import progress_bar
from unfolded_gamp.receiver.deployed import AsTensors
from unfolded_gamp.receiver.receiver import ROUNDS


def with_fitted_traffic(known: Knowledge, context: LearningContext) -> Knowledge:
    """With the receiver's traffic model fitted to the evidence that it leads to.

    A user's timer shows only over many frames, so this part reads them all, and not just the sample.
    """
    if context.options.traffic != LEARN:
        return known
    require(not context.shared, "traffic=learn needs one process; fit it there with traffic_output=FILE, and pass that")
    receiver, recording = known.receiver, known.recording
    network = context.lay_out(recording)
    with progress_bar((ROUNDS + 1) * recording.n_frames, "frame", "traffic: detect", context.progress) as bar:
        (evidence,) = receiver.best_evidence(network, AsTensors(recording.received), recording.n_frames, bar.update)
    model = fitted_traffic(receiver.traffic, evidence, Users.of(network), context)
    return replace(known, receiver=replace(receiver, traffic=model), traffic_fitted=True)


def fitted_traffic(
    start: TrafficModel | None, evidence: Tensor, users: Users, context: LearningContext, steps: int = STEPS
) -> NeuralTraffic:
    """A copy of the neural model ``start``, fitted to a recording's ``evidence``, [T, N]."""
    assert isinstance(start, NeuralTraffic)
    model, generator = deepcopy(start).to(evidence.device), torch.Generator().manual_seed(context.options.seed)
    with progress_bar(2 * steps, "step", "traffic: fit", context.progress) as bar:
        for corrector in (model.stored, model.live):
            examples = examples_of(evidence, users, None, live=corrector is model.live, generator=generator)
            fit(corrector, examples, generator, bar.update, steps)
    model.provenance = {"fitted_to_frames": len(evidence), "version": __version__, "start": model.provenance}
    return model
