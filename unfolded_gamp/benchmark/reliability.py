"""How often the fit check warns in vain, and how often the intervals hold the true rate.

Run as ``python -m unfolded_gamp.benchmark.reliability warnings`` or ``... coverage``; ``--help`` lists the options.
"""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import cycle, islice
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf

from unfolded_gamp.api.detection_run import DetectionRun
from unfolded_gamp.api.simulation import record
from unfolded_gamp.detectors.catalogue import DETECTORS, make_detector
from unfolded_gamp.errors import DetectionWarning
from unfolded_gamp.evaluation.studies import Study, study_points
from unfolded_gamp.hardware import CPU
from unfolded_gamp.io.scenarios import CONFIG_DIR, load_scenario, make_simulator
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.table import learn as learn_unknowns
from unfolded_gamp.receiver.calibration import decide_trials, trial_frames
from unfolded_gamp.receiver.deployed import ThresholdOptions
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.reports.tables import markdown_table
from unfolded_gamp.scoring import metrics
from unfolded_gamp.system.pilots import PILOT_FAMILIES
from unfolded_gamp.system.simulator import Simulator

_RATES = ("edr", "miss_rate", "false_alarm_rate")


@dataclass
class Tally:
    """The fit check on recordings that follow the model. Seconds are CPU time."""

    recordings: int = 0
    warned: int = 0
    kinds: Counter[str] = field(default_factory=Counter)
    detection_seconds: float = 0.0
    check_seconds: float = 0.0

    def add(self, simulator: Simulator, receiver: Receiver, frames: int, learn: bool = False) -> None:
        """Detect as the command does, with drift=auto; ``learn`` hides the chain. The check is timed apart."""
        recording = record(simulator, frames, channels="none")
        started = time.process_time()
        if learn:
            recording = replace(recording, p_active=None, p_stay=None)
        context = LearningContext(recording.received)
        known = learn_unknowns(Knowledge(recording, receiver), context)
        detected = DetectionRun.before_any_frame(known, context, ThresholdOptions())
        parts = list(detected.deployed.decide(recording.received))
        decided = time.process_time()
        for part in parts:
            detected.add(part)
        fit = detected.conclude()
        self.check_seconds += time.process_time() - decided
        self.detection_seconds += decided - started
        self.recordings += 1
        if not fit.ok:
            self.warned += 1
        self.kinds.update(fit.kinds)
        if detected.drift is not None:
            self.kinds["drift learned"] += 1


def stability_grid(seed: int) -> list[Simulator]:
    """The operating points of ``study=stability``."""
    config: Any = OmegaConf.to_container(OmegaConf.load(CONFIG_DIR / "study" / "stability.yaml"))
    study = Study(**config["study"])
    simulator = make_simulator(load_scenario("small"), seed, CPU)
    receiver = Receiver(make_detector())
    points = study_points(replace(study, detectors=["robust"]), "full", simulator, receiver, checkpoint=None)
    return [point.experiment.simulator for point in points]


def false_warnings(simulators: Sequence[Simulator], detector: str, frames: int, repeats: int) -> Tally:
    """Every repeat draws a new deployment and recording at each operating point."""
    tally, receiver = Tally(), Receiver(make_detector(detector), workers=1)
    for repeat in range(repeats):
        for simulator in simulators:
            tally.add(replace(simulator, seed=simulator.seed * repeats + repeat), receiver, frames)
    return tally


def false_warnings_when_small(seeds: range, detector: str) -> Tally:
    """Each seed draws its own sizes, load and pilots, down to one frame and two users. A third learn their chain."""
    tally, receiver = Tally(), Receiver(make_detector(detector), workers=1)
    for seed in seeds:
        choice = partial(_choice, np.random.default_rng(seed))
        length = choice(6, 8, 12, 16, 24, 31, 48)
        p_active = choice(0.02, 0.05, 0.1, 0.2)
        load = choice(0.1, 0.25, 0.5, 0.8)
        users = max(int(load * length / p_active), 2)
        tiers = choice(1, 1, 2)
        changes = {
            "users_per_cell": min(users, 200 if tiers == 1 else 40),
            "antennas": choice(1, 1, 2, 4, 8),
            "p_stay": choice(p_active, 0.5, 0.9),
            "pilots": choice("gaussian", *PILOT_FAMILIES),
        }
        name = choice("small", "urban")
        frames = choice(1, 2, 4, 8, 12, 40 if tiers == 1 else 4)
        scenario = load_scenario(name, tiers=tiers, pilot_length=length, p_active=p_active, **changes)
        tally.add(make_simulator(scenario, seed, CPU), receiver, frames, learn=choice(False, False, True))
    return tally


def _choice(random: np.random.Generator, *values: Any) -> Any:
    return values[random.integers(len(values))]


def _held(summaries: Sequence[dict], truth: dict) -> list[float]:
    shares = []
    for rate in _RATES:
        intervals = [summary[f"{rate}_interval"] for summary in summaries]
        shares.append(float(np.mean([low <= truth[rate] <= high for low, high in intervals])))
    return shares


def recording_coverage(
    simulator: Simulator, receiver: Receiver, total: int, lengths: Sequence[int]
) -> dict[int, list[float]]:
    """For each length, the share of a long recording's pieces whose intervals hold the whole one's three rates."""
    deployment = simulator.deployment()
    network, chain = Network.build(deployment), deployment.chain
    draws = [(draw.received[None], draw.activity) for draw in islice(simulator.frames(deployment, "test", 0), total)]
    parts = receiver.decide(network, (received for received, _ in draws), total)
    active = torch.cat([part.active for part in parts], 1)
    counts = metrics.count_decisions(active[0], torch.stack([activity for _, activity in draws]))
    memory = (chain.p_stay - chain.p_start).mean().item()

    def piece(first: int, length: int) -> dict:
        return metrics.summarise_recording({k: v[first : first + length].numpy() for k, v in counts.items()}, memory)

    shares = {}
    for length in lengths:
        pieces = [piece(first, length) for first in range(0, total - length + 1, 4)]
        shares[length] = _held(pieces, truth=piece(0, total))
    return shares


def trial_coverage(simulator: Simulator, receiver: Receiver, trials: int) -> list[float]:
    """The share of single trials, each in its own deployment, whose intervals hold the three rates of all."""
    frames, scored = trial_frames(receiver)
    rows = []
    for index in range(trials):
        deployment = simulator.deployment("test", index)
        draw = simulator.trials(deployment, "test", [index], frames)
        result = decide_trials(receiver, Network.build(deployment), draw.received, scored)
        rows.append({k: v.numpy() for k, v in metrics.count_decisions(result.active, draw.activity[:, scored]).items()})
    truth = metrics.summarise({name: np.concatenate([row[name] for row in rows]) for name in rows[0]})
    return _held([metrics.summarise(row) for row in rows], truth)


def _report_warnings(options: argparse.Namespace) -> str:
    if options.small and (options.scenarios or options.pilots):
        raise SystemExit("--small draws its own scenarios and pilots")
    named = [make_simulator(load_scenario(name), options.seed, CPU) for name in options.scenarios]
    simulators = named or stability_grid(options.seed)
    rows = []
    if options.pilots:
        families = zip(simulators, cycle(options.pilots))
        simulators = [replace(each, scenario=replace(each.scenario, pilots=family)) for each, family in families]
    for detector in options.detectors:
        if options.small:
            tally = false_warnings_when_small(range(options.seed, options.seed + options.small), detector)
        else:
            tally = false_warnings(simulators, detector, options.frames, options.repeats)
        kinds = ", ".join(f"{kind} {count}" for kind, count in tally.kinds.items()) or "-"
        added = f"{tally.check_seconds / tally.detection_seconds:.1%}"
        rows.append([detector, str(tally.recordings), str(tally.warned), kinds, added])
    return markdown_table(["Detector", "Recordings", "With a warning", "Findings", "Added time"], rows)


def _report_coverage(options: argparse.Namespace) -> str:
    lengths = [length for length in (4, 8, 16, 64, 256) if 8 * length <= options.frames]
    rows = []
    for name in options.scenarios:
        simulator = make_simulator(load_scenario(name), options.seed, CPU)
        for detector in options.detectors:
            receiver = Receiver(make_detector(detector))
            by_length = recording_coverage(simulator, receiver, options.frames, lengths)
            cases = {f"detect, {length} frames": shares for length, shares in by_length.items()}
            cases["evaluate trials=1"] = trial_coverage(simulator, receiver, options.trials)
            for case, shares in cases.items():
                rows.append([name, detector, case, *(f"{share:.1%}" for share in shares)])
    return markdown_table(["Scenario", "Detector", "Intervals of", "EDR", "Miss rate", "False-alarm rate"], rows)


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text} is not a positive whole number")
    return int(text)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m unfolded_gamp.benchmark.reliability")
    commands = parser.add_subparsers(required=True)
    vain = commands.add_parser("warnings", help="false warnings and added time, by default over the stability grid")
    vain.add_argument("--frames", type=_positive, default=8, help="of each recording")
    vain.add_argument("--repeats", type=_positive, default=1, help="recordings at each operating point")
    vain.add_argument("--pilots", nargs="+", choices=list(PILOT_FAMILIES), help="families that the points take in turn")
    vain.add_argument("--small", type=_positive, help="so many small recordings of random sizes, in the others' place")
    vain.set_defaults(report=_report_warnings)
    held = commands.add_parser("coverage", help="how often the 95%% intervals hold the true rate")
    held.add_argument("--frames", type=_positive, default=2048, help="of the recording that is cut into pieces")
    held.add_argument("--trials", type=_positive, default=300)
    held.set_defaults(report=_report_coverage)
    scenarios = sorted({path.stem for path in (CONFIG_DIR / "scenario").glob("*.yaml")} - {"sites", "recording"})
    for command, default in ((vain, []), (held, ["small"])):
        command.add_argument("--scenarios", nargs="+", choices=scenarios, default=default)
        command.add_argument("--detectors", nargs="+", choices=list(DETECTORS), default=["robust"])
        command.add_argument("--seed", type=_positive, default=1)
    options = parser.parse_args(arguments)
    with warnings.catch_warnings(action="ignore", category=DetectionWarning):
        print(options.report(options))


if __name__ == "__main__":
    main()
