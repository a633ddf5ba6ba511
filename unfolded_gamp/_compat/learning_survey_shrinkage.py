"""Now in `learning.survey.estimates`."""

from unfolded_gamp.learning.survey.estimates import grid_posterior_mean, linear_posterior_mean
