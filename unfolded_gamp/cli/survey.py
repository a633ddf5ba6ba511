"""The survey command."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from unfolded_gamp.api.surveying import survey
from unfolded_gamp.atomic import prepare_file
from unfolded_gamp.cli import settings as parse
from unfolded_gamp.cli.outputs import claim_for_job
from unfolded_gamp.errors import require
from unfolded_gamp.io.recordings import STATISTICS, load_recording
from unfolded_gamp.io.surveys import SUFFIXES, save_survey
from unfolded_gamp.receiver.survey.passes import SurveyOptions
from unfolded_gamp.reports.figures import save_figure
from unfolded_gamp.reports.survey import plot_gains, survey_lines


@dataclass
class _Files:
    input: str
    output: str
    plot: str | None
    survey: str | None


KEYS = parse.keys(_Files, SurveyOptions, *STATISTICS)


def run(settings: parse.Settings, overrides: Sequence[str]) -> None:
    files, options = parse.build(_Files, settings), parse.build(SurveyOptions, settings)
    (device, dtype), source, output = (
        parse.hardware(settings),
        Path(files.input).expanduser(),
        Path(files.output).expanduser(),
    )
    statistics = {name: settings[name] for name in STATISTICS}
    recording = load_recording(source, settings["names"], axes=settings["axes"], lazy=True, **statistics)
    prepare_file(output, SUFFIXES)
    plot = Path(files.plot).expanduser() if files.plot else output.with_suffix(".png")
    prepare_file(plot, (".png", ".pdf"))
    require(not (output.exists() and output.samefile(source)), f"output={output} is the input; choose another name")
    claim_for_job([output, plot])
    found = survey(recording, survey=files.survey, device=device, dtype=dtype, progress=True, **vars(options))
    save_survey(output, found)
    print("\n".join(survey_lines(found)))
    save_figure(plot_gains(found), plot, [plot.suffix])
    print(f"Wrote {output} and {plot}. Use it with survey={output}")
