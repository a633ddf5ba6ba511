"""Now `receiver.survey.expectation`."""

from unfolded_gamp.receiver.survey.expectation import Expectation as Listener
