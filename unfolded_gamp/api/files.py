"""The files that a command reads and writes, with the slips that would lose one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_gamp.atomic import prepare_file
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.io.recordings import as_recording
from unfolded_gamp.io.surveys import load_survey
from unfolded_gamp.learning.survey.result import Survey
from unfolded_gamp.system.recording import Recording

FIGURE_SUFFIXES = (".png", ".pdf")
_STATISTICS = ("p_active", "p_stay", "noise_variance", "noise_variance_db")


@dataclass(kw_only=True)
class RecordingOptions:
    """The settings that detect and survey share; see conf/detect.yaml."""

    output: Any = None
    survey: Any = None
    names: Any = None
    axes: Any = None
    p_active: Any = None
    p_stay: Any = None
    noise_variance: Any = None
    noise_variance_db: Any = None
    gain_scale_db: Any = None
    max_delay: int | None = None
    device: Any = "auto"
    dtype: Any = "float32"

    @property
    def statistics(self) -> dict[str, Any]:
        """Those that win over the recording's."""
        return {name: getattr(self, name) for name in _STATISTICS if getattr(self, name) is not None}

    @property
    def given(self) -> frozenset[str]:
        """The statistics and the scale that are given a value, and not ``learn``."""
        values = {**self.statistics, "gain_scale_db": self.gain_scale_db}
        return frozenset(
            name.replace("variance_db", "variance")
            for name, value in values.items()
            if value is not None and not isinstance(value, str)
        )

    def load(
        self,
        source: Recording | str | Path,
        gains: Any = None,
        *,
        with_data: bool = True,
        modulation: str | None = None,
    ) -> tuple[Recording, Survey | None]:
        """The recording and the survey. Without gains, it takes those that the survey began from, or 1 to be scaled.

        Args:
            gains: for a recording without any, where there is neither a survey nor a scale.
            with_data: false for work on the pilots alone, which then neither reads nor checks the data.
            modulation: of the data. It wins over the recording's.
        """
        require(
            with_data or modulation is None,
            f"modulation={modulation} would have no effect: only the pilots are used",
        )
        site = None if self.survey is None else load_survey(self.survey)
        gains = gains if self.gain_scale_db is None else 1.0
        if site is not None:
            gains = np.zeros(site.sizes[:2])
            gains[tuple(site.links.T)] = site.stated_gains
        stated = {"max_delay": self.max_delay, "modulation": modulation, **self.statistics}
        return as_recording(source, self.names, self.axes, gains, with_data=with_data, **stated), site


def named_paths(output: Any, suffixes: Sequence[str]) -> list[Path]:
    """None, a path or several. ``a.mat,b.csv`` is a list without its brackets; any other comma belongs to the name."""
    if output is None:
        return []
    names = output if isinstance(output, list | tuple) else [output]
    if isinstance(output, str) and "," in output:
        parts = [part.strip() for part in output.split(",")]
        if all(Path(part).suffix.lower() in suffixes for part in parts):
            names = parts
    return [Path(str(name)).expanduser() for name in names]


def prepared(
    output: Any, suffixes: Sequence[str], sources: Mapping[str, Any] | None = None, setting: str = "output"
) -> list[Path]:
    """The paths of ``output``, once it is known that they can be written and are none of the ``sources``."""
    paths = named_paths(output, suffixes)
    for path in paths:
        for name, source in (sources or {}).items():
            read = Path(source).expanduser() if isinstance(source, str | Path) else None
            if read is not None and read.exists() and path.exists() and path.samefile(read):
                raise InputError(f"{setting}={path} is {name}; choose another name")
        prepare_file(path, suffixes)
    return paths
