"""The measurements. Each part returns the rows of one table."""

import math
import statistics
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import torch

from unfolded_gamp.api.simulation import record
from unfolded_gamp.benchmark.decoding import decoding_rows
from unfolded_gamp.benchmark.drift import LENGTHS, drift_rows
from unfolded_gamp.benchmark.probes import (
    KernelCounter,
    against_floors,
    in_new_process,
    median_seconds,
    peak_gigabytes,
    timed,
)
from unfolded_gamp.benchmark.references import PlainAlgorithm, own_products, product_layouts
from unfolded_gamp.benchmark.scaling import compare_workers, time_command
from unfolded_gamp.benchmark.site import site_rows
from unfolded_gamp.benchmark.traffic import traffic_rows
from unfolded_gamp.detectors.base import Detection, Detector
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.detectors.checkpoints import shipped_checkpoints
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.trained import starting_detector
from unfolded_gamp.errors import counted, require_at_least
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.io.recordings import save_recording
from unfolded_gamp.io.scenarios import load_scenario
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.calibration import decide_trials
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.streaming import StreamingDetector
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.reports.tables import rate_text
from unfolded_gamp.scoring.metrics import count_decisions, summarise
from unfolded_gamp.system.simulator import Draw, Simulator

Row = dict[str, Any]
_WINDOW = Window()
_ITERATIVE = ("analytic", "robust", "unfolded", "cs_mmv_gamp", "vamp", "si_amp")
_STREAMED = ("robust", "unfolded")
_TIMED_ITERATIONS, _PLAIN_ITERATIONS = 12, 50
# Keeps the stopping rule's cost in the time, but never stops.
_NEVER = 1e-300
_FLOOR_FRAMES = 64


@dataclass
class Bench:
    """See conf/benchmark.yaml."""

    seed: int
    device: str
    dtype: str
    repeats: int
    windows: int
    stream_frames: int
    scale_tiers: int
    baseline: str | None = None

    def __post_init__(self) -> None:
        for name in ("repeats", "windows", "stream_frames", "scale_tiers"):
            require_at_least(name, getattr(self, name), 1)

    @property
    def place(self) -> torch.device:
        return torch.device(self.device)

    def simulator(self, scenario: str, **changes: Any) -> Simulator:
        return Simulator(load_scenario(scenario, **changes), self.seed, self.place)

    def case(self, scenario: str, windows: int, frames: int = _WINDOW.size, **changes: Any) -> tuple[Network, Draw]:
        simulator = self.simulator(scenario, **changes)
        deployment = simulator.deployment()
        return Network.build(deployment, self.dtype), simulator.trials(deployment, "test", range(windows), frames)

    def detector(self, name: str, scenario: str, **options: Any) -> Detector:
        checkpoint = scenario if scenario in shipped_checkpoints() else "general"
        return make_detector(name, checkpoint if name == "unfolded" else None, **options).to(self.place)

    def detect_command(self, scenario: str, folder: str) -> list[str]:
        """For a recording of ``stream_frames`` that this writes into ``folder``."""
        source = Path(folder) / f"{scenario}.npz"
        save_recording(source, record(self.simulator(scenario), self.stream_frames, destination=source))
        return ["detect", f"input={source}", "output=out.npz", f"device={self.device}", f"dtype={self.dtype}"]

    def floors(self, network: Network, columns: int) -> dict[str, Callable[[], object]]:
        """The two products in their fastest layout of all, and in the fastest that `torch.matmul` has."""
        by_matmul = product_layouts(network, columns)
        layouts = {**by_matmul, "own": own_products(network, columns)}
        seconds = median_seconds(layouts, 5, self.place)
        fastest = min(layouts, key=lambda name: seconds[name])
        fastest_by_matmul = min(by_matmul, key=lambda name: seconds[name])
        return {"floor": layouts[fastest], "matmul floor": layouts[fastest_by_matmul]}


@torch.no_grad()
def iteration(bench: Bench, scenario: str) -> list[Row]:
    """Time per frame-iteration: a whole call, its stopping rule and read-out included, over its iterations."""
    network, draw = bench.case(scenario, bench.windows)
    frames, received = bench.windows * _WINDOW.size, draw.received
    floors = bench.floors(network, frames * received.shape[-1])
    actions = dict(floors)
    actions["plain"] = partial(PlainAlgorithm(network), received, _TIMED_ITERATIONS)
    # In passes over the batch.
    counts: dict[str, float] = {**dict.fromkeys(floors, 1), "plain": _TIMED_ITERATIONS}
    for name in _ITERATIVE:
        options = {"iterations": 10} if name == "unfolded" else {"iterations": _TIMED_ITERATIONS, "tolerance": _NEVER}
        detector = bench.detector(name, scenario, **options)
        actions[name] = partial(detector, network, received)
        counts[name] = detector.iterations
        if name in _STREAMED:
            label = f"{name}, precision=full"
            exact = bench.detector(name, scenario, precision="full", **options)
            actions[label] = partial(exact, network, received)
            counts[label] = exact.iterations
    times = against_floors(actions, floors, bench.repeats, bench.place)
    for name, size in (("ep", _WINDOW.size), ("covariance", 1)):
        label = f"{name} (one {'frame' if size == 1 else 'window'})"
        once = partial(bench.detector(name, scenario, iterations=1), network, received[:1, :size])
        times |= against_floors({label: once}, floors, 1, bench.place)
        counts[label] = size / frames
    return [
        {
            "method": name,
            "ms per frame-iteration": 1000 * times[name]["seconds"] / (frames * count),
            **{f"over {floor}": 1.0 if floor == name else times[name][floor] / count for floor in floors},
        }
        for name, count in counts.items()
    ]


@torch.no_grad()
def decision(bench: Bench, scenario: str) -> list[Row]:
    """Time per decided frame with its EDR. Every method is scored on the same frames."""
    past = 6
    targets, step = _WINDOW.targets, _WINDOW.step
    network, draw = bench.case(scenario, bench.windows, past + _WINDOW.size)
    received, truth = draw.received[:, past:], draw.activity[:, past:][:, targets]
    plain = PlainAlgorithm(network)

    def sliding(name: str) -> torch.Tensor:
        return decide_trials(Receiver(bench.detector(name, scenario), workers=1), network, received, targets).active

    def streaming(name: str) -> torch.Tensor:
        stream = Receiver(bench.detector(name, scenario)).open_stream(network)
        decided = [stream.push(frame) for frame in draw.received.unbind(1)]
        return Detection.in_sequence([part for part in decided if part is not None]).active[:, -step:]

    methods: list[tuple[str, Callable[[], torch.Tensor], int]] = [
        (f"plain, {_PLAIN_ITERATIONS} iterations", lambda: plain(received, _PLAIN_ITERATIONS)[:, targets] > 0, step),
        # Before its targets si_amp also decides the frames that they follow.
        *((name, partial(sliding, name), targets.stop if name == "si_amp" else step) for name in _ITERATIVE),
        *((f"{name}, streaming", partial(streaming, name), past + _WINDOW.size) for name in _STREAMED),
    ]
    runs = {name: [timed(method, bench.place)] for name, method, _ in methods}
    # The streams are timed again, in turns.
    for _ in range(bench.repeats - 1):
        for name, method, _ in methods[-len(_STREAMED) :]:
            runs[name].append(timed(method, bench.place))
    rows: list[Row] = []
    for name, _, decided in methods:
        seconds = statistics.median(seconds for seconds, _ in runs[name])
        _, active = runs[name][0]
        scores = summarise({key: value.cpu().numpy() for key, value in count_decisions(active, truth).items()})
        ms = 1000 * seconds / (bench.windows * decided)
        faster = rows[0]["ms per decided frame"] / ms if rows else 1.0
        rows.append({"method": name, "ms per decided frame": ms, "speed-up": faster, "EDR": rate_text(scores, "edr")})
    return rows


@torch.no_grad()
def _batch_peak(bench: Bench, scenario: str, name: str) -> float:
    network, draw = bench.case(scenario, bench.windows)
    if name == "plain":
        PlainAlgorithm(network)(draw.received, 3)
    else:
        bench.detector(name, scenario, iterations=None if name == "unfolded" else 10)(network, draw.received)
    return peak_gigabytes(bench.place)


@torch.no_grad()
def latency(bench: Bench, scenario: str) -> list[Row]:
    """One window alone at the default settings, and the peak memory of a process that runs a batch."""
    network, draw = bench.case(scenario, 1)
    actions: dict[str, Callable[[], object]] = {
        "plain": partial(PlainAlgorithm(network), draw.received, _PLAIN_ITERATIONS),
        **{name: partial(bench.detector(name, scenario), network, draw.received) for name in _ITERATIVE},
    }
    return [
        {
            "method": name,
            "ms for one window": 1000 * seconds,
            "peak GB, batched": in_new_process(_batch_peak, bench, scenario, name),
        }
        for name, seconds in median_seconds(actions, 1, bench.place).items()
    ]


def _training_step(bench: Bench, scenario: str, recompute: bool) -> Row:
    from unfolded_gamp.training.draws import DrawSource
    from unfolded_gamp.training.module import TrainingSettings, UnfoldedModule

    settings = TrainingSettings(batch_size=2, recompute=recompute)
    source = DrawSource(bench.simulator(scenario), frames=_WINDOW.size, dtype=getattr(torch, bench.dtype), ranges=None)
    _, network, draw = source.draw("train", 0, range(settings.batch_size))
    module = UnfoldedModule(starting_detector(), source, settings, _WINDOW, Fronthaul()).to(bench.place)
    optimizer = torch.optim.Adam(module.parameters())

    def step() -> None:
        optimizer.zero_grad()
        module.loss_on(network, draw).backward()
        optimizer.step()

    seconds = min(timed(step, bench.place)[0] for _ in range(2))
    name = f"10 layers, {counted(settings.batch_size, 'window')}" + (", recomputed" if recompute else "")
    return {"training": name, "s per step": seconds, "peak GB": peak_gigabytes(bench.place)}


def training(bench: Bench, scenario: str) -> list[Row]:
    """One optimiser step, with and without activation checkpointing."""
    return [in_new_process(_training_step, bench, scenario, recompute) for recompute in (False, True)]


@torch.no_grad()
def launches(bench: Bench, scenario: str) -> list[Row]:
    """Operations in a detector's second layer when one block holds every AP, as on CUDA."""
    rows: dict[str, Row] = {name: {"detector": name} for name in ("analytic", "robust", "unfolded", "ep")}
    for tiers in (2, 4):
        simulator = bench.simulator(scenario, tiers=tiers, users_per_cell=20, pilot_length=40)
        deployment = simulator.deployment()
        network = Network.build(deployment, bench.dtype, block_entries=math.inf)
        seen = network.observe(simulator.trials(deployment, "test", [0], _WINDOW.size).received)
        for name, row in rows.items():
            detector = bench.detector(name, scenario)
            assert isinstance(detector, LayeredDetector)
            plan = detector.plan(network, seen)
            state = plan.apply(*plan.layer(0), seen, plan.start(seen))
            second = plan.layer(1)
            with KernelCounter() as counter:
                plan.apply(*second, seen, state)
            row[f"kernels a layer, {counted(deployment.n_aps, 'AP')}"] = counter.count
    return list(rows.values())


@torch.no_grad()
def live(bench: Bench, scenario: str) -> list[Row]:
    """One stream alone, frame by frame as they would arrive, with its fit check. Its first steps are left out."""
    lead_in, frames = 2 * _WINDOW.step, 4 * _WINDOW.step
    network, draw = bench.case(scenario, 1, lead_in + frames * bench.repeats)
    actions = {}
    for name in _STREAMED:
        stream = StreamingDetector(bench.detector(name, scenario), network, lag=_WINDOW.lag, step=_WINDOW.step)
        push = partial(_push, stream, iter(draw.received[0]))
        push(lead_in)
        actions[name] = partial(push, frames)
    times = median_seconds(actions, bench.repeats, bench.place)
    return [{"detector": name, "ms per frame": 1000 * seconds / frames} for name, seconds in times.items()]


def _push(stream: StreamingDetector, frames: Iterator[torch.Tensor], count: int) -> None:
    for frame in islice(frames, count):
        stream.push(frame)


@torch.no_grad()
def directions(bench: Bench, scenario: str) -> list[Row]:
    """An iteration with a covariance for each link, beside an isotropic one, at 10° of local scattering."""
    rows = []
    for antennas, length in ((4, 60), (16, 20)):
        actions = {}
        for name, known in (("isotropic", False), ("covariances", True)):
            changes: dict[str, Any] = {"antennas": antennas, "pilot_length": length, "angular_spread_deg": 10.0}
            network, draw = bench.case(
                "antennas", min(bench.windows, 16 // antennas), known_covariances=known, **changes
            )
            detector = bench.detector(
                "robust", scenario, iterations=_TIMED_ITERATIONS, tolerance=0, cavity=antennas > 4
            )
            actions[name] = partial(detector, network, draw.received)
        times = median_seconds(actions, bench.repeats, bench.place)
        count = draw.activity[..., 0].numel()
        each = {f"{name}: ms": 1000 * seconds / (count * _TIMED_ITERATIONS) for name, seconds in times.items()}
        step = f"{'EP' if antennas > 4 else 'GAMP'}, M {antennas}, L {length}"
        rows.append({"frame-iteration": step, **each, "ratio": times["covariances"] / times["isotropic"]})
    return rows


def stream(bench: Bench, scenario: str) -> list[Row]:
    """The detect command on a stored recording, start-up included, in floor frame-iterations a frame."""
    simulator = bench.simulator(scenario)
    network = Network.build(simulator.deployment(), bench.dtype)
    floors = bench.floors(network, _FLOOR_FRAMES * simulator.scenario.antennas)
    with tempfile.TemporaryDirectory() as folder:
        detect = partial(time_command, [*bench.detect_command(scenario, folder), "window.streaming=true"])
        times = against_floors({"detect": detect}, floors, bench.repeats, bench.place)["detect"]
    each = {f"{floor} frame-iterations a frame": times[floor] * _FLOOR_FRAMES / bench.stream_frames for floor in floors}
    return [{"frames": bench.stream_frames, "seconds": times["seconds"], **each}]


def workers(bench: Bench, scenario: str) -> list[Row]:
    """Whole commands with one worker, with all, and beside a busy process. They have their own scenarios."""
    sizes = [f"scenario.{key}={getattr(load_scenario('antennas'), key)}" for key in ("users_per_cell", "pilot_length")]
    with tempfile.TemporaryDirectory() as folder:
        streamed = [*bench.detect_command("antennas_large", folder), "detector=unfolded", "window.streaming=true"]
        jobs = {
            "detect on antennas": bench.detect_command("antennas", folder),
            "streamed unfolded on antennas_large": streamed,
            "evaluate": ["evaluate", f"trials={4 * bench.windows}", *sizes, f"device={bench.device}"],
        }
        return [{"job": name, **compare_workers(job, bench.repeats, bench.baseline)} for name, job in jobs.items()]


def simulation(bench: Bench, scenario: str) -> list[Row]:
    """The share of an evaluation that draws deployments and signals, with one detector and no state evolution."""
    rows = []
    for name in ("unfolded", "robust", "analytic"):
        experiment = Experiment(bench.simulator(scenario), [Arm(name, Receiver(bench.detector(name, scenario)))])
        experiment = replace(experiment, dtype=getattr(torch, bench.dtype))
        seconds, batch = timed(partial(experiment.run_batch, 0, experiment.trials_per_deployment), bench.place)
        rows.append({"evaluated": name, "simulation share": batch["simulation_seconds"] / seconds})
    return rows


@torch.no_grad()
def _at_size(bench: Bench, scenario: str, changes: dict[str, int]) -> Row:
    network, draw = bench.case(scenario, min(bench.windows, 4), **changes)
    seconds, result = timed(partial(bench.detector("robust", scenario), network, draw.received), bench.place)
    link_iterations = network.n_links * _WINDOW.size * result.iterations.sum().item()
    return {
        "cells": network.n_aps,
        "users": network.n_users,
        "links": network.n_links,
        "ns per link and frame-iteration": 1e9 * seconds / link_iterations,
        "peak GB": peak_gigabytes(bench.place),
        "EDR": (result.active != draw.activity)[:, _WINDOW.targets].float().mean().item(),
    }


def scale(bench: Bench, scenario: str) -> list[Row]:
    """Robust on four windows, at the scenario's size and with many more cells."""
    return [in_new_process(_at_size, bench, scenario, changes) for changes in ({}, {"tiers": bench.scale_tiers})]


def drift(bench: Bench, scenario: str) -> list[Row]:
    """A whole detection with drift=auto, beside one that knows the correlation. It has its own cells."""
    how: dict[str, Any] = {"repeats": bench.repeats, "seed": bench.seed, "device": bench.place, "dtype": bench.dtype}
    return [row for length in LENGTHS for row in drift_rows(length, **how)]


def traffic(bench: Bench, scenario: str) -> list[Row]:
    """A whole detection of periodic traffic on one worker: with the chain, the shipped model and a fitted one."""
    how: dict[str, Any] = {"seed": bench.seed, "device": bench.place, "dtype": bench.dtype}
    return list(traffic_rows(load_scenario(scenario), bench.stream_frames, **how))


def site(bench: Bench, scenario: str) -> list[Row]:
    """A whole detection by unfolded on one worker, with model=learn and without. It has its own sites."""
    return list(site_rows(bench.stream_frames, seed=bench.seed, device=bench.place, dtype=bench.dtype))


def decoding(bench: Bench, scenario: str) -> list[Row]:
    """A whole detection by robust on one worker, with each decoder and with none. It has its own networks."""
    return list(decoding_rows(bench.stream_frames, seed=bench.seed, device=bench.place, dtype=bench.dtype))


_EVERY_SCENARIO = (iteration, decision, live, latency, training, launches, simulation)
# These take long, and run for the first scenario only.
_FIRST_SCENARIO = (directions, stream, scale, workers, drift, traffic, site, decoding)
PARTS = {part.__name__: part for part in (*_EVERY_SCENARIO, *_FIRST_SCENARIO)}
ONCE = tuple(part.__name__ for part in _FIRST_SCENARIO)
