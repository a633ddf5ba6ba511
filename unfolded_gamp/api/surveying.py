"""The survey command's work, from Python."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfolded_gamp.api.files import FIGURE_SUFFIXES, RecordingOptions, prepared
from unfolded_gamp.hardware import resolve_device, resolve_dtype, standard_arithmetic
from unfolded_gamp.io.surveys import SUFFIXES, save_survey
from unfolded_gamp.keywords import checked
from unfolded_gamp.learning.survey.passes import SurveyOptions, survey_recording
from unfolded_gamp.learning.survey.result import Survey
from unfolded_gamp.progress import progress_bar
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.workers import using_cores


@dataclass(kw_only=True)
class SurveySettings(RecordingOptions, SurveyOptions):
    """The settings of conf/survey.yaml, apart from the input. A survey draws nothing, so ``seed`` changes nothing."""

    plot: Any = None
    seed: int = 0


@checked(SurveySettings)
@standard_arithmetic()
def survey(recording: Recording | str | Path, *, progress: bool = False, **settings: Any) -> Survey:
    """Learn every link's gain and covariance from a recording, or from a file that holds one.

    ``settings`` are those of conf/survey.yaml, such as ``survey``, an earlier one to continue from, and ``output``.
    """
    options = SurveySettings(**settings)
    device, dtype = resolve_device(options.device), resolve_dtype(options.dtype)
    loaded, earlier = options.load(recording, with_data=False)
    outputs = prepared(options.output, SUFFIXES, {"the input": recording})
    plots = prepared(options.plot, FIGURE_SUFFIXES)
    with using_cores(options.workers, device), progress_bar(None, "frame", "survey", progress) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        found = survey_recording(loaded, options, earlier, device=device, dtype=dtype, progress=show)
        bar.refresh()
    for path in outputs:
        save_survey(path, found)
    for path in plots:
        from unfolded_gamp.figures import save_figure

        save_figure(found.plot(), path, [path.suffix])
    return found
