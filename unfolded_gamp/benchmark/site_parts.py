"""What each part of a site's model gains, on frames that the model was not learned from.

Run as ``python -m unfolded_gamp.benchmark.site_parts``; ``--help`` lists the options.

"Without the part" is the learned model with that part taken out. Without the output or the drift, the noise is learned
anew. Without missing symbols, their zeros pass for samples. "No model" already learns drift and leaves those out.
Gains that are wrong, and that no part has learned, make the Markov chain over all frames too sure of itself.
"""

import argparse
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from unfolded_gamp.api.detection import detect
from unfolded_gamp.api.result import Result
from unfolded_gamp.api.simulation import simulate
from unfolded_gamp.benchmark.site import DEPARTURES, DISTRICT
from unfolded_gamp.errors import DetectionWarning
from unfolded_gamp.hardware import CPU
from unfolded_gamp.io.scenarios import load_scenario
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.reports.tables import markdown_table
from unfolded_gamp.scoring.intervals import paired_ratio_interval
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.workers import in_order, using_cores

CELL: dict[str, Any] = {"users_per_cell": 100, "pilot_length": 20, "antennas": 4, "snr_db": -3.0}
# Far below the noise, and yet not the zero that marks a symbol as missing.
_NEARLY_ZERO = 1e-6
_BYTES_OF_A_JOB = 200_000_000
_HEADER = ("Part", "The site", "Kept", "No model", "Without the part", "With it", "With over without")


@dataclass(frozen=True)
class Case:
    """A site that departs from what its recording states.

    Attributes:
        part: the one that is taken out, by the name of its verdict. None takes out the whole model.
        changes: of the scenario, which is `CELL` unless ``base`` names another.
        misstated: what the recording states, from the true one.
        most_frames: to learn from, where a part matters only in a short recording.
        settings: of every detection.
    """

    part: str | None
    words: str
    changes: Mapping[str, Any] = field(default_factory=dict)
    base: str | None = None
    misstated: Callable[[Recording], Recording] | None = None
    most_frames: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def scenario(self) -> Scenario:
        if self.base is None:
            return load_scenario("cell", **CELL, **self.changes)
        return load_scenario(self.base, **self.changes)


def _noise_too_high(recording: Recording) -> Recording:
    return replace(recording, noise_variance=10 * recording.noise_variance)


def _wrong_chain(recording: Recording) -> Recording:
    return replace(recording, p_active=0.02, p_stay=0.5)


CASES = (
    Case("noise", "Stated 10 dB too high", misstated=_noise_too_high),
    Case("output", "Impulses of 25 dB in 5% of the samples", {"impulse_rate": 0.05}),
    Case("output", "Clipping at the rms", {"clip_level": 1.0}),
    Case("missing symbols", "Pilots of 14 to 20 symbols", {"shortest_pilot": 14}),
    Case("drift", "Frequency offsets of 0.5", {"frequency_offset": 0.5}),
    Case("gains", "5 dB wrong", {"gain_error_db": 5.0}),
    Case("gain errors", "The same, learned from 64 frames", {"gain_error_db": 5.0}, most_frames=64),
    Case("covariances", "An angular spread of 10°", {"angular_spread_deg": 10.0}),
    Case("steady part", "90% of the power", {"steady_share": 0.9}),
    Case("activity", "Stated as 0.02 and 0.5, for 0.1 and 0.9", misstated=_wrong_chain),
    Case("traffic", "Timers", {"traffic": "periodic"}),
    Case(None, "The district", DISTRICT | DEPARTURES, base="urban"),
    Case(None, "As stated"),
    Case(None, "As stated, with traffic=markov", settings={"traffic": "markov"}),
    Case(None, "channel_memory=0.99, with traffic=markov", {"channel_memory": 0.99}, settings={"traffic": "markov"}),
)


class Outcome(NamedTuple):
    """Whether the part was kept, and the errors in one deployment's later frames."""

    kept: bool
    no_model: int
    without_part: int
    with_part: int


def measure(case: Case, frames: int, seed: int) -> Outcome:
    """The model is learned from the first ``frames`` of a recording, and judged on as many that follow."""
    recording = simulate(case.scenario, 2 * frames, channels="none", seed=seed, device=CPU)
    if case.misstated is not None:
        recording = case.misstated(recording)
    earlier = _cut(recording, slice(min(frames, case.most_frames or frames)))
    later = _cut(recording, slice(frames, None))

    def errors(recording: Recording, **settings: Any) -> int:
        count, _ = _detect(case, recording, **settings).scores["edr_counts"]
        return int(count)

    with warnings.catch_warnings(action="ignore", category=DetectionWarning):
        site = _detect(case, replace(earlier, activity=None), model="learn").site
        assert site is not None
        no_model, with_part = errors(later), errors(later, model=site)
        if case.part is None:
            return Outcome(True, no_model, no_model, with_part)
        if case.part == "missing symbols":
            return Outcome(True, no_model, errors(_without_zeros(later), model=site), with_part)
        # What these two would explain passes for noise without them, so the noise is learned anew.
        anew = {"noise_variance": "learn"} if case.part in ("output", "drift") else {}
        without_part = errors(later, model=taken_out(case.part, site, later), **anew)
    return Outcome(case.part in site.kept, no_model, without_part, with_part)


def _detect(case: Case, recording: Recording, **settings: Any) -> Result:
    return detect(recording, "unfolded", device=CPU, workers=1, **case.settings, **settings)


def taken_out(part: str, site: SiteModel, stated: Recording) -> SiteModel:
    """With what the recording has ``stated``, or the paper's assumption, in the place of one ``part``."""
    stated = stated.in_full_shapes()
    changes: dict[str, dict[str, Any]] = {
        "noise": {"noise_variance": stated.noise_variance},
        "output": {"model": site.model.with_parts(output=None)},
        "drift": {"pilot_correlation": None},
        # Covariances would hold the learned gains too.
        "gains": {"gains": site.stated_gains, "gain_scale_db": 0.0, "covariances": None, "steady": None},
        "gain errors": {"model": site.model.with_parts(channel=None)},
        "covariances": {"covariances": None, "steady": None},
        "steady part": {"steady": None},
        "activity": {"p_active": stated.p_active, "p_stay": stated.p_stay},
        "traffic": {"model": site.model.with_parts(activity=None)},
    }
    return replace(site, **changes[part])


def _cut(recording: Recording, frames: slice) -> Recording:
    received, activity = np.asarray(recording.received), np.asarray(recording.activity)
    return replace(recording, received=received[frames], activity=activity[frames])


def _without_zeros(recording: Recording) -> Recording:
    received = np.array(recording.received)
    received[received == 0] = _NEARLY_ZERO * np.sqrt(np.min(recording.noise_variance))
    return replace(recording, received=received)


def _row(case: Case, outcomes: Sequence[Outcome]) -> list[str]:
    kept, no_model, without_part, with_part = np.array(outcomes).T
    low, high = paired_ratio_interval(with_part, without_part)
    ratio = f"{with_part.sum() / without_part.sum():.2f} [{low:.2f}, {high:.2f}]" if without_part.any() else "-"
    is_chosen = case.part not in (None, "missing symbols")
    counts = [f"{each.sum():,}" for each in (no_model, without_part, with_part)]
    return [(case.part or "all").capitalize(), case.words, str(kept.sum()) if is_chosen else "-", *counts, ratio]


def _at_least_two(text: str) -> int:
    if int(text) < 2:
        raise argparse.ArgumentTypeError("must be at least 2")
    return int(text)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m unfolded_gamp.benchmark.site_parts")
    parser.add_argument("--frames", type=_at_least_two, default=200, help="to learn from, and as many to judge on")
    parser.add_argument("--deployments", type=_at_least_two, default=6, help="of each site, with the seeds from 0")
    options = parser.parse_args(arguments)
    rows = []
    with using_cores("auto", CPU):
        for case in CASES:
            task = partial(measure, case, options.frames)
            rows.append(_row(case, list(in_order(task, range(options.deployments), "auto", CPU, _BYTES_OF_A_JOB))))
    print(markdown_table(_HEADER, rows))


if __name__ == "__main__":
    main()
