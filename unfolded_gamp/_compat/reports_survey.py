"""Now methods of `Survey`."""

from typing import Any

from unfolded_gamp.learning.survey.result import Survey


def survey_lines(survey: Survey) -> list[str]:
    return survey.lines()


def plot_gains(survey: Survey) -> Any:
    return survey.plot()
