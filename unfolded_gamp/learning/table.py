"""The parts that learn, in the order in which they run. Another thing to learn is one file, and one row here."""

import torch

from unfolded_gamp.hardware import standard_arithmetic
from unfolded_gamp.learning.base import Knowledge, Learner, LearningContext
from unfolded_gamp.learning.drift.parts import with_learned_drift, with_stated_drift
from unfolded_gamp.learning.gain_errors import with_gain_errors
from unfolded_gamp.learning.output import with_output, with_output_under_drift
from unfolded_gamp.learning.scale import with_gain_scale
from unfolded_gamp.learning.statistics import with_statistics
from unfolded_gamp.learning.traffic import with_fitted_traffic

# Each relies on those above it.
LEARNERS: tuple[Learner, ...] = (
    with_stated_drift,
    with_gain_scale,
    with_statistics,
    with_output,
    with_learned_drift,
    with_output_under_drift,
    with_gain_errors,
    with_fitted_traffic,
)


@torch.no_grad()
@standard_arithmetic()
def learn(known: Knowledge, context: LearningContext) -> Knowledge:
    """Everything that detection needs to know of a checked recording."""
    for learner in LEARNERS:
        model = known.receiver.model
        context = context.with_parts(channel=model.channel, output=model.output)
        known = learner(known, context)
    return known
