"""The files that the detect command writes."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_gamp.atomic import write_csv
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.errors import require
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.io.writers import ARRAY_SUFFIXES, Spool, require_room, write_arrays
from unfolded_gamp.progress import progress_bar
from unfolded_gamp.receiver.job import DetectionJob

FORMAT_VERSION = 1
SUFFIXES = (*ARRAY_SUFFIXES, ".csv")


def job_arrays(job: DetectionJob) -> dict[str, Any]:
    """What a finished job has to say beyond its frames. Text is one string, which MATLAB does not pad."""
    drift = {} if job.drift is None else {"pilot_correlation": job.drift.correlation, "drift": job.drift.describe()}
    return {
        "links": job.deployment.links.pairs.cpu().numpy(),
        "converged": np.array(job.windows.converged),
        "iterations": np.array(job.windows.iterations),
        "window_first_frame": np.array(job.windows.first_frame),
        "mean_latency": job.receiver.mean_latency,
        "threshold_shift": job.threshold_shift,
        "gain_scale_db": job.gain_scale_db,
        "detector": job.receiver.detector.name,
        **{f"learned_{name}": value for name, value in job.learned.items()},
        **drift,
        "fit_ok": job.fit.ok,
        "fit_kinds": " ".join(job.fit.kinds),
        "fit_messages": "\n".join(finding.message for finding in job.fit.findings),
        "fit_aps": job.fit.aps,
        **{f"fit_{name}": values for name, values in job.fit.figures.items()},
    }


class DetectionWriter:
    """Collects decided frames, on disk unless ``in_memory``, and writes the outputs only when all are there."""

    def __init__(self, paths: Sequence[Path], in_memory: bool = False) -> None:
        self.paths, self.in_memory = paths, in_memory
        self.with_estimates = in_memory or any(path.suffix.lower() in ARRAY_SUFFIXES for path in paths)
        self.spools: dict[str, Spool] = defaultdict(lambda: Spool(None if in_memory else paths[0].parent))

    def write(self, job: DetectionJob, responses: bool, progress: bool) -> None:
        """Run ``job`` into the outputs, if there is room for its estimates."""
        frames, deployment = job.recording.n_frames, job.deployment
        size = frames * len(deployment.links) * deployment.antennas * 2 * job.network.dtype.itemsize
        if self.in_memory:
            require_memory(2 * size, "the result (the detect command writes it in bounded memory)")
        require(self.with_estimates or not responses, "responses=true needs an output in .npz or .mat")
        for path in self.paths:
            if path.suffix.lower() != ".csv":
                require_room(path, "estimates", size)
        with progress_bar(frames, "frame", "detect", progress) as bar:
            for part in job.run():
                self.add(part, job.responses(part) if responses else None)
                bar.update(part.llr.shape[1])
        self.finish(job_arrays(job))

    def add(self, detection: Detection, responses: tuple[Tensor, Tensor] | None = None) -> None:
        """``responses`` are those of `DetectionJob.responses`, whose frames are counted within this detection."""
        arrays = {"llr": detection.llr[0], "active": detection.active[0]}
        if detection.delays is not None:
            arrays["delays"] = detection.delays[0].where(arrays["active"], -1)
        if self.with_estimates:
            arrays["estimates"] = detection.estimates[0]
        if responses is not None:
            before = responses[0].new_tensor([self.spools["llr"].shape[0], 0, 0])
            arrays |= {"response_index": responses[0] + before, "responses": responses[1]}
        for name, values in arrays.items():
            self.spools[name].extend(values.numpy(force=True))

    def finish(self, extras: Mapping[str, Any]) -> None:
        for path in self.paths:
            if path.suffix.lower() == ".csv":
                late = ["delay"] if "delays" in self.spools else []
                write_csv(path, ["frame_from_0", "user_from_0", "llr", *late], self._active_rows())
            else:
                write_arrays(path, {"format_version": FORMAT_VERSION, "index_base": 0, **self.spools, **extras})

    def _active_rows(self) -> Iterator[tuple[Any, ...]]:
        columns = [self.spools[name] for name in ("llr", "active", "delays") if name in self.spools]
        for frame, (llr, active, *delays) in enumerate(zip(*columns, strict=True)):
            for user in np.flatnonzero(active).tolist():
                yield frame, user, float(f"{llr[user]:.7g}"), *(int(each[user]) for each in delays)
