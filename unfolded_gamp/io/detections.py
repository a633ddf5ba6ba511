"""The files that the detect command writes."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_gamp.atomic import write_csv
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.io.writers import ARRAY_SUFFIXES, Spool, write_arrays
from unfolded_gamp.receiver.fit.findings import Fit

FORMAT_VERSION = 1
SUFFIXES = (*ARRAY_SUFFIXES, ".csv")


def fit_arrays(fit: Fit) -> dict[str, Any]:
    """The fit check's outcome under the keys of the file format. Text is one string, which MATLAB does not pad."""
    return {
        "fit_ok": fit.ok,
        "fit_kinds": " ".join(fit.kinds),
        "fit_messages": "\n".join(finding.message for finding in fit.findings),
        "fit_aps": fit.aps,
        **{f"fit_{name}": values for name, values in fit.figures.items()},
    }


class DetectionWriter:
    """Collects decided frames on disk, and writes the outputs only when all are there."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = paths
        self.with_estimates = any(path.suffix.lower() in ARRAY_SUFFIXES for path in paths)
        names = ("llr", "active", "estimates") if self.with_estimates else ("llr", "active")
        self.spools = {name: Spool(paths[0].parent) for name in names}

    def add(self, detection: Detection) -> None:
        for name, spool in self.spools.items():
            spool.extend(getattr(detection, name)[0].cpu().numpy())

    def finish(self, extras: Mapping[str, Any]) -> None:
        for path in self.paths:
            if path.suffix.lower() == ".csv":
                write_csv(path, ("frame_from_0", "user_from_0", "llr"), self._active_rows())
            else:
                write_arrays(path, {"format_version": FORMAT_VERSION, "index_base": 0, **self.spools, **extras})

    def _active_rows(self) -> Iterator[tuple[int, int, float]]:
        for frame, (llr, active) in enumerate(zip(self.spools["llr"], self.spools["active"], strict=True)):
            for user in np.flatnonzero(active).tolist():
                yield frame, user, float(f"{llr[user]:.7g}")
