"""The jobs that a GPU must do as the CPU does, for tests/cuda and for test_emulated_jobs.py.

A job is given a device and a dtype, runs in an empty folder, and returns arrays by name. It asserts that it has reached
the part that it is there for.
"""

import json
import os
import warnings
from collections.abc import Callable
from contextlib import chdir, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import own_parts
import torch
from conftest import for_pilots, relative_error

import unfolded_gamp as ug
from unfolded_gamp.cli.main import main
from unfolded_gamp.detectors.catalogue import DETECTORS
from unfolded_gamp.model.activity import fitting

# The most relative error of real values, and the most decisions that may differ, over those that are positive.
LIMITS = {"float64": (1e-5, 0.0), "float32": (0.02, 0.05), "bfloat16": (0.1, 0.1)}
# Some jobs get no less than these. The simulator and a traffic model compute in float32 whatever the dtype. And a sure
# user puts EP's slope on the kink of a minimum, where the last bit decides a gradient.
PARTLY_SINGLE, AT_KINKS = (2e-3, 0.02), (0.05, 0.0)

SEVEN_CELLS = {"scenario": "small", "users_per_cell": 30, "pilot_length": 20, "antennas": 2}
CELL = {"scenario": "cell", "users_per_cell": 50, "pilot_length": 20, "antennas": 4, "snr_db": 0.0}
PACKETS = CELL | {"data_symbols": 4, "spreading_length": 6, "snr_db": 3.0}


class Difference(NamedTuple):
    name: str
    found: float
    limit: float

    @property
    def is_small(self):
        return self.found <= self.limit


@dataclass(frozen=True)
class Case:
    """``dtypes`` are keys of `LIMITS`. The ordinary tests use only the first."""

    job: Callable
    least_limits: tuple[float, float] = (0.0, 0.0)
    dtypes: tuple[str, ...] = ("float64", "float32")

    def run(self, device, dtype, folder):
        folder.mkdir()
        with (
            chdir(folder),
            patch.dict(os.environ, UNFOLDED_GAMP_CACHE=str(folder / "cache")),
            # Or a fault in the fit check would become a warning.
            patch("unfolded_gamp.diagnostics.guard._failure", _raise),
            warnings.catch_warnings(action="ignore", category=ug.DetectionWarning),
        ):
            torch.manual_seed(0)
            found = self.job(device=device, dtype="float32" if dtype == "bfloat16" else dtype)
        return {name: np.asarray(values) for name, values in found.items()}

    def compare(self, dtype, folder):
        """A `Difference` for each array."""
        expected = self.run("cpu", dtype, folder / "cpu")
        torch.cuda.init()
        torch.cuda.reset_peak_memory_stats()
        held = torch.cuda.memory_allocated()
        found = self.run("cuda", dtype, folder / "cuda")
        assert torch.cuda.max_memory_allocated() > held, "the job did not use the GPU"
        limits = tuple(map(max, LIMITS[dtype], self.least_limits))
        assert found.keys() == expected.keys()
        return [_difference(name, found[name], expected[name], limits) for name in expected]


def _raise(error):
    raise error


def _difference(name, found, expected, limits):
    assert found.shape == expected.shape, f"{name} is {found.shape} on the GPU, and {expected.shape} on the CPU"
    assert expected.any(), f"{name} has nothing to compare"
    of_values, of_decisions = limits
    if expected.dtype == bool:
        return Difference(name, (found != expected).sum() / expected.sum(), of_decisions)
    return Difference(name, relative_error(found, expected), of_values)


CASES = {}


def case(name, **options):
    def register(job):
        CASES[name] = Case(job, **options)
        return job

    return register


@cache
def _simulated(frames, settings):
    return ug.simulate(frames=frames, device="cpu", **dict(settings))


def recorded(frames=6, sizes=SEVEN_CELLS, **changes):
    """Drawn on the CPU, so that both devices get the same."""
    return _simulated(frames, tuple((sizes | changes).items()))


def scenario_of(sizes, **changes):
    settings = sizes | changes
    return ug.load_scenario(settings.pop("scenario"), **settings)


def overrides_of(sizes, **changes):
    return [f"{'' if key == 'scenario' else 'scenario.'}{key}={value}" for key, value in (sizes | changes).items()]


def command(*arguments, device, dtype):
    main([*arguments, f"device={device}", f"dtype={dtype}"])


def detected(result, dtype):
    """In float32 a window may stop an iteration sooner or later, which moves the log-odds of sure users most."""
    found = {"active": result.active}
    if np.any(result.estimates):
        found["estimates"] = result.estimates
    if dtype == "float64":
        found["llr"] = result.llr.clip(-30, 30)
    if result.bit_llr is not None:
        bit_llr = np.zeros((*result.active.shape, result.bit_llr.shape[1]))
        bit_llr[tuple(result.packets.T)] = result.bit_llr
        found["bits"] = bit_llr > 0
        if dtype == "float64":
            found["bit_llr"] = bit_llr
    return found


def detection(name, data, settings=dict, *, shows=None, **options):
    """A call of `ug.detect` on what ``data`` returns, with the ``settings``. Its result ``shows`` the part at work."""

    @case(name, **options)
    def job(*, device, dtype):
        given = settings() if callable(settings) else settings
        result = ug.detect(data(), **given, device=device, dtype=dtype, workers=1)
        assert shows is None or shows(result), f"the part was not used:\n{result}"
        return detected(result, dtype)


def of_cell(frames=6, **changes):
    return lambda: recorded(frames, CELL, **changes)


def without(data, *names):
    return lambda: replace(data(), **dict.fromkeys(names))


def with_a_dead_antenna(recording):
    received = recording.received.copy()
    received[:, 0, :, 0] = 0
    return replace(recording, received=received)


def brief_traffic_fits():
    return patch.object(fitting, "STEPS", 6)


# Detectors

for _name in DETECTORS:
    detection(
        f"detector: {_name}",
        recorded,
        lambda name=_name: {
            "detector": for_pilots(
                ug.make_detector(name, iterations=3 if name == "covariance" else 8), recorded().pilots
            )
        },
    )
# On networks this small they would take EP's linear step.
for _name in ("robust", "unfolded"):
    _by_gamp = {"detector": _name, "cavity": False}
    detection(f"detector: {_name} by GAMP, until it settles", recorded, _by_gamp)
    detection(f"detector: {_name} in bfloat16", recorded, _by_gamp | {"precision": "bfloat16"}, dtypes=("bfloat16",))
detection(
    "detector: robust by GAMP, with covariances and a dead antenna",
    lambda: with_a_dead_antenna(recorded(4, angular_spread_deg=10.0, known_covariances=True)),
    {"cavity": False, "iterations": 8},
)
detection("detector: robust on a large array", of_cell(4, antennas=16, pilot_length=8))
detection(
    "detector: unfolded with covariances",
    of_cell(4, angular_spread_deg=10.0, known_covariances=True),
    {"detector": "unfolded"},
)
detection("detector: robust with steady parts", of_cell(4, steady_share=0.9, known_covariances=True))
detection("detector: robust on reused pilots", of_cell(4, pilots="reused"))
detection("detector: ep on long pilots", of_cell(3, users_per_cell=20, pilot_length=64), {"detector": "ep"})
detection("detector: unfolded on a crowd", of_cell(3, users_per_cell=600, p_active=0.01), {"detector": "unfolded"})


class MatchedFilter(ug.PlainDetector):
    framewise = True

    def detect(self, problem):
        matched = problem.pilots.mH @ problem.received
        return matched.abs().square().mean((1, 3)) - 2 * problem.received.abs().square().mean()


class Weaker(ug.IsotropicPrior):
    def likelihood(self, block, extrinsic, scale):
        return ug.gaussian_slab(extrinsic.mean, extrinsic.variance, block.gains / 2, extrinsic.antennas, scale)


def _own_layers():
    recipe = ug.Recipe("mine", (own_parts.Cautious(),), Weaker(), {0: ug.Controls(damping=0.8)})
    return {"detector": ug.LayeredDetector(recipe, iterations=8)}


# Parts

detection("part: own detector", of_cell(), lambda: {"detector": MatchedFilter()})
detection("part: own denoiser", of_cell(), lambda: {"prior": ug.PerLayer(own_parts.ScaledGain(), 3)})
detection("part: own prior and step", recorded, _own_layers)
detection("part: own output", of_cell(impulse_rate=0.05), lambda: {"model": ug.Model(output=own_parts.Blanking())})
detection("part: own traffic", of_cell(), lambda: {"traffic": own_parts.Sticky()}, least_limits=PARTLY_SINGLE)
detection(
    "part: shipped traffic model", of_cell(12, traffic="periodic"), {"traffic": "general"}, least_limits=PARTLY_SINGLE
)
detection("part: impulses", of_cell(impulse_rate=0.05), lambda: {"model": ug.Model(output=ug.Impulses())})
detection("part: clipping", of_cell(clip_level=1.0), lambda: {"model": ug.Model(output=ug.Clipping())})
detection("part: missing symbols", lambda: recorded(shortest_pilot=14))
detection(
    "part: missing symbols under EP",
    of_cell(3, users_per_cell=20, pilot_length=64, shortest_pilot=40),
    {"detector": "ep"},
)
detection("part: stated drift", of_cell(frequency_offset=0.3), {"frequency_offset": 0.3, "responses": True})
detection("part: late devices", of_cell(max_delay=1), {"max_delay": 1}, shows=lambda result: result.delays.max() == 1)
detection(
    "part: learned drift",
    without(of_cell(12, frequency_offset=0.5), "pilot_correlation"),
    shows=lambda result: result.pilot_correlation is not None,
    least_limits=PARTLY_SINGLE,
)
detection(
    "part: learned statistics",
    without(of_cell(8), "p_active", "p_stay", "noise_variance"),
    {"gain_scale_db": "learn"},
    shows=lambda result: len(result.learned) == 4,
)
detection(
    "part: gain errors",
    of_cell(16, gain_error_db=8.0, users_per_cell=100, pilot_length=40),
    {"gain_errors": "learn"},
    shows=lambda result: result.gain_prior is not None,
)
detection("part: top", recorded, {"top": "known"})
detection(
    "part: false_alarm",
    of_cell(),
    {"false_alarm": 0.02},
    shows=lambda result: result.threshold_shift,
    least_limits=PARTLY_SINGLE,
)
detection(
    "part: false_alarm by replay",
    of_cell(12, impulse_rate=0.05),
    lambda: {"false_alarm": 0.05, "model": ug.Model(output=ug.Impulses())},
    shows=lambda result: result.threshold_shift,
    least_limits=PARTLY_SINGLE,
)
for _name, _fronthaul in {
    "qf": ug.Fronthaul("qf", 6),
    "qf by transform": ug.Fronthaul("qf", 6, quantiser="transform"),
    "df": ug.Fronthaul("df", 5),
    "df of evidence": ug.Fronthaul("df", 5, message="evidence"),
}.items():
    detection(f"part: fronthaul {_name}", recorded, {"fronthaul": _fronthaul, "iterations": 10})
for _name in ("joint", "linear"):
    detection(f"part: decode={_name}", lambda: recorded(4, PACKETS), {"decode": _name})
detection("part: decoding with drift", lambda: recorded(3, PACKETS, frequency_offset=0.3), {"frequency_offset": 0.3})
detection("part: decoding with unstated ramps", lambda: recorded(3, PACKETS, frequency_offset=0.1, data_symbols=8))
detection(
    "part: decoding on seven cells with impulses",
    lambda: recorded(2, data_symbols=2, spreading_length=8, modulation="16qam", impulse_rate=0.03),
    lambda: {"model": ug.Model(output=ug.Impulses()), "iterations": 6},
)


@case("part: learned traffic", least_limits=PARTLY_SINGLE)
def learned_traffic(**hardware):
    recording = recorded(32, CELL, traffic="periodic")
    with brief_traffic_fits():
        result = ug.detect(recording, traffic="learn", traffic_output="traffic.pt", iterations=6, workers=1, **hardware)
    again = ug.detect(recorded(6, CELL), traffic="traffic.pt", iterations=6, device="cpu", workers=1)
    return {"active": result.active, "estimates": result.estimates, "active under its file": again.active}


def _site(frames):
    changes = {"pilot_length": 16, "antennas": 2, "snr_db": 3.0, "p_stay": 0.3, "steady_share": 0.95}
    recording = recorded(frames, CELL, **changes, impulse_rate=0.05)
    return replace(recording, noise_variance=None, p_active=None)


for _name, _streaming in (("stored", False), ("live", True)):

    @case(f"part: model=learn, {_name}, and its file", least_limits=PARTLY_SINGLE)
    def learned_site(*, device, dtype, streaming=_streaming):
        options = {"dtype": dtype, "workers": 1, "window": {"streaming": streaming}, "iterations": 5}
        with brief_traffic_fits(), patch("unfolded_gamp.learning.site.live._FIRST_REVIEW", 16):
            result = ug.detect(_site(40), model="learn", model_output="site.model", device=device, **options)
        assert {"output", "covariances"} <= set(result.site.kept), result.site
        found = {"active": result.active, "noise": result.site.noise_variance, "covariances": result.site.covariances}
        for where, reader in {"the same device": device, "the CPU": "cpu"}.items():
            again = ug.detect(_site(4), model="site.model", device=reader, **options)
            found[f"active under its file on {where}"] = again.active
        return found


@case("part: a stream that moves to the CPU")
def moved_stream(*, device, dtype):
    recording = recorded()

    def opened(device):
        network = ug.Network.build(recording.deployment(torch.device(device)), dtype)
        return ug.StreamingDetector(ug.make_detector("unfolded"), network, lag=1)

    first, second = opened(device), opened("cpu")
    decided = [first.push(frame) for frame in recording.received[:4]]
    torch.save(first.state_dict(), "stream.pt")
    second.load_state_dict(torch.load("stream.pt"))
    decided += [*(second.push(frame) for frame in recording.received[4:]), second.flush()]
    llr = torch.cat([each.llr.cpu() for each in decided if each is not None], 1)
    return {"active": llr > 0, "probabilities": llr.sigmoid()}


@case("part: gradients of the pilots and the controls", least_limits=PARTLY_SINGLE)
def gradients(*, device, dtype):
    simulator = ug.Simulator(scenario_of(SEVEN_CELLS), device=torch.device(device))
    deployment, detector = simulator.deployment(), ug.UnfoldedDetector(iterations=3).to(device)
    pilots = deployment.pilots.clone().requires_grad_()
    draw = simulator.trials(deployment.with_pilots(pilots), "train", range(2), frames=2)
    llr = detector(ug.Network.build(deployment, dtype, pilots=pilots), draw.received).llr
    torch.nn.functional.binary_cross_entropy_with_logits(llr, draw.activity.to(llr)).backward()
    controls = [each.grad.flatten() for each in detector.parameters() if each.grad is not None]
    return {"pilots": pilots.grad.cpu(), "controls": torch.cat(controls).cpu()}


# Commands

_DEPARTURES = {
    "fading": SEVEN_CELLS
    | {"shadowing_db": 4, "gain_error_db": 2, "antenna_correlation": 0.5, "rician_k": 1, "channel_memory": 0.5}
    | {"random_phase": True, "pilots": "zadoff_chu", "bursts": "fixed", "coverage": "strongest", "max_delay": 1},
    "arrays and data": SEVEN_CELLS
    | {"angular_spread_deg": 10, "steady_share": 0.5, "known_covariances": True, "traffic": "alarms"}
    | {"pilots": "correlated", "data_symbols": 2, "spreading_length": 3, "coverage": "adjacent"},
    "drift and front end": CELL
    | {"frequency_offset": 0.1, "timing_offset": 0.1, "delay_spread": 0.1, "impulse_rate": 0.05, "clip_level": 2}
    | {"shortest_pilot": 14, "traffic": "periodic", "pilots": "dft", "data_symbols": 2},
}
for _name, _sizes in _DEPARTURES.items():

    @case(f"command: simulate, {_name}", least_limits=PARTLY_SINGLE, dtypes=("float64",))
    def simulated(sizes=_sizes, **hardware):
        command("simulate", *overrides_of(sizes), "frames=6", "output=drawn.npz", **hardware)
        drawn = ug.load_recording("drawn.npz")
        names = ("pilots", "gains", "activity", "received", "channels", "data", "bits")
        return {name: getattr(drawn, name) for name in names if getattr(drawn, name) is not None}


@case("command: detect, streamed into files")
def detected_into_files(**hardware):
    ug.save_recording("in.mat", recorded(8))
    outputs = ("output=[out.npz,out.csv]", "map=map.png")
    command("detect", "input=in.mat", *outputs, "window.streaming=true", "window.segment=4", "workers=1", **hardware)
    with np.load("out.npz") as result:
        return {"active": result["active"].astype(bool), "estimates": result["estimates"]}


@case("command: survey, and detect with it")
def surveyed(**hardware):
    ug.save_recording("in.npz", recorded(16, CELL, gain_error_db=4.0, angular_spread_deg=10.0))
    command("survey", "input=in.npz", "output=survey.npz", "workers=1", **hardware)
    found = ug.load_survey("survey.npz")
    result = ug.detect("in.npz", survey="survey.npz", iterations=8, workers=1, **hardware)
    return {"gains": found.gains, "covariances": found.covariances, "active": result.active}


def _brief(steps=3):
    sizes = {"batch_size": 2, "validation_deployments": 1, "validation_windows": 1, "validate_every": steps}
    # Adam follows the sign of even the smallest gradient, so with long steps two runs would part for good.
    sizes["learning_rate"] = 1e-4
    return {"training": sizes, "trainer": {"max_steps": steps, "enable_progress_bar": False}}


def _trained(folder):
    """Adam's running mean of the gradients, which says more than weights that have hardly moved."""
    content = torch.load(Path(folder) / "last.ckpt", map_location="cpu", weights_only=True)
    moments = [each["exp_avg"].flatten() for each in content["optimizer_states"][0]["state"].values()]
    return {"mean gradient": torch.cat(moments)}


@case("command: train, and resume", least_limits=AT_KINKS)
def trained(**hardware):
    settings = [f"{group}.{key}={value}" for group, values in _brief(2).items() for key, value in values.items()]
    arguments = ["train", *overrides_of(CELL), *settings, "detector.iterations=3", "output_dir=out", "workers=1"]
    # Only the GPU's dashboard is of interest, and it takes long to draw.
    arguments += ["+trainer.logger=false"] * (hardware["device"] == "cpu")
    command(*arguments, **hardware)
    command(*arguments, "resume=true", "trainer.max_steps=3", **hardware)
    return _trained("out/version_0")


def training(name, arguments):
    @case(f"command: train {name}", least_limits=AT_KINKS)
    def job(**hardware):
        given = arguments()
        settings = {group: values | given.pop(group, {}) for group, values in _brief().items()}
        settings["trainer"]["logger"] = False  # the command above draws the dashboard
        with patch.dict("unfolded_gamp.training.draws._LONG_FRAMES", train=48, validation=48):
            result = ug.train(**given, **settings, output_dir="out", workers=1, **hardware)
        return _trained(result.folder)


training(
    "an own denoiser, recomputed and deterministic",
    lambda: {
        "scenario": scenario_of(CELL, frequency_offset=0.2),
        "prior": own_parts.ScaledGain(),
        "iterations": 3,
        "training": {"recompute": True, "loss": "both"},
        "trainer": {"deterministic": True},
    },
)
training("lista", lambda: {"scenario": scenario_of(CELL), "detector": "lista", "iterations": 3})
training(
    "a traffic model", lambda: {"scenario": scenario_of(CELL, traffic="periodic"), "iterations": 2, "traffic_steps": 4}
)
training(
    "streams by GAMP on a recording",
    lambda: {"recording": recorded(40, CELL), "iterations": 2, "cavity": False, "window": ug.Window(streaming=True)},
)


def _scores(results):
    """Errors are few, so one more or less is a large share of them. The shares of right decisions are compared."""
    found = {}
    for point in results.get("points", [results]):
        for scores in point["detectors"].values():
            found.setdefault("right decisions", []).append(1 - scores["edr"])
            if scores["nmse_pooled_db"] is not None:
                found.setdefault("NMSE in dB", []).append(scores["nmse_pooled_db"])
        for scores in point["state_evolution"].values():
            found.setdefault("state evolution", []).append(scores["nmse_db"])
    return found


@contextmanager
def brief_evaluations():
    """State evolution and the choice of constants take few draws, and no figure is saved."""
    with (
        patch("unfolded_gamp.evaluation.experiment._PREDICTED_USER_WINDOWS", 500),
        patch("unfolded_gamp.evaluation.state_evolution._USER_WINDOWS", 500),
        patch.multiple("unfolded_gamp.evaluation.tuning", _ACTIVES_TO_COMPARE=50, _DEPLOYMENTS=2),
        patch("unfolded_gamp.reports.report._save"),
    ):
        yield


@case("command: evaluate, and report", least_limits=PARTLY_SINGLE)
def evaluated(**hardware):
    sizes = ("trials=2", "trials_per_deployment=2", "validation_trials=1", "compare=[analytic@5,oracle]")
    with brief_evaluations():
        command("evaluate", *overrides_of(SEVEN_CELLS), *sizes, "output_dir=out", "workers=1", **hardware)
    if hardware["device"] == "cuda":
        # Its workers are forked from a process that has used the GPU.
        main(["report", "input=out", "output_dir=again", "workers=2"])
        assert Path("again/table.md").read_text() == Path("out/table.md").read_text() and any(
            Path("again").glob("*.png")
        )
    return _scores(json.loads(Path("out/results.json").read_text()))


def evaluation(name, arguments):
    @case(f"command: evaluate {name}", least_limits=PARTLY_SINGLE)
    def job(**hardware):
        settings = {"detector": {"name": "robust", "iterations": 5}, "trials": 2, "trials_per_deployment": 2}
        settings |= {"validation_trials": 1, "output_dir": "out", "workers": 1}
        with brief_evaluations():
            return _scores(ug.evaluate(**settings | arguments(), **hardware))


def _study(kind, values, detectors, sizes=CELL, **options):
    study = ug.Study(kind, kind, kind, values, detectors, as_given=True, **options)
    return {"scenario": scenario_of(sizes), "study": study}


evaluation(
    "a baseline at a false alarm rate",
    lambda: {"scenario": scenario_of(CELL), "compare": ["sbl@3"], "false_alarm": 0.1},
)
evaluation(
    "packets",
    lambda: {"scenario": scenario_of(PACKETS, frequency_offset=0.05), "compare": ["robust@5+linear", "oracle"]},
)
evaluation(
    "the oracle behind a front end",
    lambda: {
        "scenario": scenario_of(CELL, impulse_rate=0.05, clip_level=2.0, angular_spread_deg=10.0, shortest_pilot=14),
        "compare": ["oracle"],
        "fronthaul": ug.Fronthaul("qf", 5),
    },
)
evaluation("a survey", lambda: _study("survey", [8], ["robust@5"], CELL | {"gain_error_db": 3.0}))
evaluation("windows", lambda: _study("window", [2, 3], ["robust@3"]))
evaluation("fronthauls", lambda: _study("fronthaul", {"qf": [4], "df": [2]}, ["robust@3"]))
evaluation("a sweep", lambda: _study("sweep", [-3, 3], ["robust@5"], parameter="snr_db"))
evaluation("convergence", lambda: _study("convergence", [None, 5], ["analytic@5"]))


@case("command: benchmark", dtypes=("float32",))
def benchmarked(**hardware):
    """Only parts that stay in this process, since no other one would see an emulated GPU."""

    def tiny(name, **changes):
        return ug.load_scenario(name, **{"tiers": 1, "users_per_cell": 10, "pilot_length": 12} | changes)

    sizes = ("scenarios=[small]", "parts=[iteration,live]", "repeats=1", "windows=1")
    with patch("unfolded_gamp.benchmark.parts.load_scenario", tiny):
        command("benchmark", *sizes, "output_dir=out", **hardware)
    parts = json.loads(Path("out/benchmark.json").read_text())["parts"]
    return {
        "rows": [len(rows) for rows in parts.values()],
        "timed": [row["ms per frame"] > 0 for row in parts["small/live"]],
    }
