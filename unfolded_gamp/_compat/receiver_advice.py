"""Now in `receiver.job`."""

from unfolded_gamp.receiver.job import convergence_advice
