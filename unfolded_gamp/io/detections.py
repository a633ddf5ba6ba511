"""The files that the detect command writes.

docs/data.md lists the keys. Beside those, ``decode`` and ``modulation`` say how ``bit_llr`` came about, which supposes
that the user did send. ``pilot_correlation`` and ``traffic_model`` are those that were used. ``model`` has the lines
that say what was learned, and ``model_kept`` the kept parts' names, separated by commas.

A .csv has the columns ``frame_from_0,user_from_0,llr``, then ``delay`` with ``max_delay``, and ``bit_llr_0`` and so on
with data. A user whose APs are all missing in a frame is never active there, and has the LLR that the chain makes of
the frames around, or under a traffic model that of ``p_active``. A user that no AP covers gets the prior.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_gamp.atomic import write_csv
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.diagnostics.findings import Fit
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.io.writers import ARRAY_SUFFIXES, Spool, require_room, write_arrays
from unfolded_gamp.receiver.deployed import DeployedReceiver

# Raised only when an earlier release would misread a detection file.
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
    """Collects decided frames, on disk unless ``in_memory``, and writes the outputs only when all are there."""

    def __init__(self, paths: Sequence[Path], in_memory: bool = False) -> None:
        self.paths, self.in_memory = paths, in_memory
        self.with_estimates = in_memory or any(path.suffix.lower() in ARRAY_SUFFIXES for path in paths)
        self.spools: dict[str, Spool] = defaultdict(lambda: Spool(None if in_memory else paths[0].parent))

    def require_room(self, deployed: DeployedReceiver, frames: int) -> None:
        """Refuse, before any detection, the estimates of so many ``frames`` if they cannot be kept."""
        deployment = deployed.deployment
        size = frames * len(deployment.links) * deployment.antennas * 2 * deployed.network.dtype.itemsize
        if self.in_memory:
            require_memory(2 * size, "the result (the detect command writes it in bounded memory)")
        for path in self.paths:
            if path.suffix.lower() != ".csv":
                require_room(path, "estimates", size)

    def add(self, detection: Detection, responses: tuple[Tensor, Tensor] | None = None) -> None:
        """``responses`` are those of `DeployedReceiver.responses`, whose frames are counted within this detection."""
        arrays = {"llr": detection.llr[0], "active": detection.active[0]}
        if detection.delays is not None:
            arrays["delays"] = detection.delays[0].where(arrays["active"], -1)
        if self.with_estimates:
            arrays["estimates"] = detection.estimates[0]
        frames_before = self.spools["llr"].shape[0]
        if detection.bit_llr is not None:
            packets = arrays["active"].nonzero()
            arrays["packets"] = packets + packets.new_tensor([frames_before, 0])
            arrays["bit_llr"] = detection.bit_llr[0][arrays["active"]]
        if responses is not None:
            index, along_pilot = responses
            arrays["response_index"] = index + index.new_tensor([frames_before, 0, 0])
            arrays["responses"] = along_pilot
        for name, values in arrays.items():
            self.spools[name].extend(values.numpy(force=True))

    def finish(self, extras: Mapping[str, Any]) -> None:
        """Write every output. ``extras`` are the arrays beyond the frames' own."""
        for path in self.paths:
            if path.suffix.lower() == ".csv":
                late = ["delay"] if "delays" in self.spools else []
                count = self.spools["bit_llr"].shape[1] if "bit_llr" in self.spools else 0
                bits = [f"bit_llr_{number}" for number in range(count)]
                write_csv(path, ["frame_from_0", "user_from_0", "llr", *late, *bits], self._active_rows())
            else:
                write_arrays(path, {"format_version": FORMAT_VERSION, "index_base": 0, **self.spools, **extras})

    def _active_rows(self) -> Iterator[tuple[Any, ...]]:
        columns = [self.spools[name] for name in ("llr", "active", "delays") if name in self.spools]
        packets = iter(self.spools["bit_llr"]) if "bit_llr" in self.spools else repeat(np.zeros(0))
        for frame, (llr, active, *delays) in enumerate(zip(*columns, strict=True)):
            for user in np.flatnonzero(active).tolist():
                bits = (float(f"{each:.4g}") for each in next(packets))
                yield frame, user, float(f"{llr[user]:.7g}"), *(int(each[user]) for each in delays), *bits
