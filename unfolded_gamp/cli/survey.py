"""The survey command."""

from collections.abc import Sequence

from unfolded_gamp.api.files import FIGURE_SUFFIXES
from unfolded_gamp.api.surveying import SurveySettings, survey
from unfolded_gamp.cli import settings as parse
from unfolded_gamp.cli.outputs import claimed
from unfolded_gamp.errors import require
from unfolded_gamp.io.surveys import SUFFIXES

KEYS = parse.keys(SurveySettings, "input")


def run(settings: parse.Settings, overrides: Sequence[str]) -> None:
    options = parse.build(SurveySettings, settings)
    output, *others = claimed(options.output, SUFFIXES, "output")
    require(not others, "survey writes one output")
    options.plot = claimed(options.plot or output.parent / f"{output.stem}.png", FIGURE_SUFFIXES)[0]
    print("\n".join(survey(parse.input_file(settings), progress=True, **vars(options)).lines()))
    print(f"Wrote {output} and {options.plot}. Use it with survey={output}")
