"""Now in `receiver.convergence`."""

from unfolded_gamp.receiver.convergence import convergence_advice
