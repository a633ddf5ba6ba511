"""Now `learning.survey.expectation`."""

from unfolded_gamp.learning.survey.expectation import Expectation as Listener
