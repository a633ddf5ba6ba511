"""Now in `receiver.survey.estimates`."""

from unfolded_gamp.receiver.survey.estimates import grid_posterior_mean, linear_posterior_mean
