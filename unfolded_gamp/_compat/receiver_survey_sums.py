"""Now in `receiver.survey.result`."""

from unfolded_gamp.receiver.survey.result import Sums
