"""The survey command's work, from Python."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from unfolded_gamp.errors import require
from unfolded_gamp.hardware import resolve_device, resolve_dtype
from unfolded_gamp.io.cleaning import clean_recording
from unfolded_gamp.io.recordings import load_recording
from unfolded_gamp.io.surveys import load_survey
from unfolded_gamp.receiver.survey.passes import SurveyOptions, survey_recording
from unfolded_gamp.receiver.survey.result import Survey
from unfolded_gamp.system.recording import Recording


def survey(
    recording: Recording | str | Path,
    *,
    survey: Survey | str | Path | None = None,
    passes: int = SurveyOptions.passes,
    use_truth: bool = False,
    strongest_aps: int | None = None,
    names: Mapping[str, str | None] | None = None,
    axes: Mapping[str, Sequence[str] | None] | None = None,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "float32",
    progress: bool = False,
) -> Survey:
    """Learn every link's gain and covariance from a recording, or from a file that holds one.

    ``survey`` is an earlier one to continue from. See `passes.SurveyOptions` for ``passes``, ``use_truth`` and
    ``strongest_aps``, and `load_recording` for ``names`` and ``axes``. `save_survey` stores the result.
    """
    options, place, precision = (
        SurveyOptions(passes, use_truth, strongest_aps),
        resolve_device(device),
        resolve_dtype(dtype),
    )
    earlier = None if survey is None else load_survey(survey)
    if isinstance(recording, Recording):
        require(not names and not axes, "names and axes describe a file; a Recording has its own names and order")
        recording = clean_recording(recording)
    else:
        recording = load_recording(recording, names, axes=axes, lazy=True)
    # Opened at the first piece, so that a refusal stays one line.
    bars: list[tqdm] = []

    def show(done: int, total: int) -> None:
        if not bars:
            seconds = 0.1 if sys.stderr.isatty() else 30  # between updates, so that a log file stays short
            pace: dict[str, Any] = {"mininterval": seconds, "maxinterval": seconds, "disable": not progress}
            bars.append(tqdm(desc="survey", total=total, unit="frame", **pace))
        bars[0].update(done - bars[0].n)

    try:
        return survey_recording(recording, options, earlier, place, precision, show)
    finally:
        for bar in bars:
            bar.close()
