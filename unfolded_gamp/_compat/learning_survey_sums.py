"""Now in `learning.survey.result`."""

from unfolded_gamp.learning.survey.result import Sums
