"""Shards and saved trials on CPU and GPU nodes."""

import json
import signal
from dataclasses import replace
from functools import partial

import pytest
import torch

import unfolded_gamp as ug
from unfolded_gamp.api import evaluated_site
from unfolded_gamp.api.depth import trainer_for_depths
from unfolded_gamp.errors import Interrupted
from unfolded_gamp.evaluation.experiment import Experiment
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.reports import report
from unfolded_gamp.training.trained import Trained

CELL = ug.load_scenario("cell", users_per_cell=40, pilot_length=12, antennas=1, snr_db=3.0)
ROBUST = {"name": "robust", "iterations": 3, "tolerance": 0.0}
pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


@pytest.fixture
def said():
    return []


@pytest.fixture
def evaluate(cuda, said, tmp_path, monkeypatch):
    """It draws no figures, which take seconds."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "_save", lambda *_, **__: None)
    monkeypatch.setattr(report, "comparison_charts", lambda _: {})
    for name in ("plot_by_iteration", "plot_tradeoff", "plot_against_time"):
        monkeypatch.setattr(report.plots, name, lambda *_: None)

    def run(device, scenario=CELL, detector=ROBUST, **settings):
        said.clear()
        usual = {"compare": [], "trials": 4, "state_evolution": False, "workers": 1, "output_dir": "out"}
        return ug.evaluate(scenario, detector, device=device, say=said.append, **usual | settings)

    return run


def errors(results, label="robust"):
    return results["detectors"][label]["errors_by_trial"]


@pytest.mark.parametrize("output_dir", ["out", None])
def test_shards_merge_into_the_counts_of_one_run(evaluate, output_dir):
    assert evaluate("cuda", shards=2, shard=0, output_dir=output_dir) is None
    merged, whole = evaluate("cpu", shards=2, shard=1, output_dir=output_dir), evaluate("cpu", output_dir="whole")
    assert sum(errors(whole)) and errors(merged) == errors(whole)


def test_times_are_those_of_one_kind_of_hardware(evaluate, said, tmp_path):
    evaluate("cuda", shards=2, shard=0, trials=3)
    results = evaluate("cpu", shards=2, shard=1, trials=3)
    batches = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("out/batches/*/*.json"))]
    first, second, third = (batch["arms"]["robust"]["seconds"][0] for batch in batches)
    (gpu, cpu), summary = results["hardware"], results["detectors"]["robust"]
    assert gpu == summary["timed_on"] == "cuda (Emulated CUDA)" and results["settings"]["device"] == "cpu and cuda"
    assert summary["seconds_per_trial"] == pytest.approx((first + third) / 2)
    assert summary["seconds_by_hardware"][cpu]["seconds_per_trial"] == second
    assert "Times are of the trials on cuda" in "".join(said)


def test_a_gpu_adds_a_detector_to_the_trials_of_a_cpu(evaluate, said):
    evaluate("cpu")
    results = evaluate("cuda", compare=["analytic@2"])
    assert "From earlier runs: the trials of robust." in said and "Times are from different hardware" in "".join(said)
    assert [each["timed_on"][:3] for each in results["detectors"].values()] == ["cpu", "cud"]


def test_trials_that_an_earlier_release_drew_on_cuda_are_named_and_left_alone(evaluate, said, tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr("unfolded_gamp.evaluation.experiment.DRAWN_BY", "cuda")
        earlier.setattr(Experiment.fingerprint_with, "__defaults__", ("cuda",))
        evaluate("cuda")
    stored = json.loads((tmp_path / "out/results.json").read_text())
    del stored["hardware"], stored["detectors"]["robust"]["timed_on"]
    (tmp_path / "out/results.json").write_text(json.dumps(stored))
    assert ug.report("out", say=said.append)["settings"]["device"] == "cuda"
    with pytest.raises(ug.InputError, match="an earlier release ran them on CUDA, where it drew other random"):
        evaluate("cuda", output_dir="other", merge=["out"])
    evaluate("cuda")
    assert "The trials saved in out are not reused" in "".join(said) and "from an earlier run" not in "".join(said)


@pytest.mark.parametrize("output_dir", ["out", None])
def test_a_shard_says_why_none_will_report(evaluate, said, output_dir):
    evaluate("cuda", shards=2, shard=0, output_dir=output_dir)
    assert "If they write to this folder, the last to finish reports" in said[-1]
    assert evaluate("cpu", shards=2, shard=1, dtype="float64", output_dir=output_dir) is None
    assert "dtype is float32 there and float64 here" in said[-1] and "last" not in said[-1]


def test_so_does_one_whose_detector_has_no_source(evaluate, said):
    typed_in = type("Typed", (ug.RobustDetector,), {"__module__": "notebook_cell"})
    evaluate("cpu", detector=typed_in(iterations=2), shards=2)
    assert "no source file" in said[-1] and "last" not in said[-1]


def test_shards_that_tune_at_once_take_the_choice_of_the_first(evaluate, tmp_path, monkeypatch):
    shard = partial(evaluate, detector="covariance", shards=2)

    def choose(experiment, arms, bytes_each=0):
        device = experiment.simulator.device.type
        if device == "cpu" and arms and experiment.arms[0].label not in others_done:
            others_done.append(experiment.arms[0].label)
            shard("cuda", shard=1)
        experiment.adopt({arm.label: {"threshold_shift": 1.0 if device == "cuda" else 2.0} for arm in arms})

    others_done = []
    monkeypatch.setattr(Experiment, "choose", choose)
    assert shard("cpu", shard=0)["detectors"]["covariance"]["chosen_on_validation"] == {"threshold_shift": 1.0}
    shard("cpu", shard=0, output_dir="a")
    shard("cuda", shard=1, output_dir="b")
    with pytest.warns(ug.DetectionWarning, match="chose other constants or thresholds for covariance"):
        shard("cpu", shards=1, output_dir="c", merge=["a", "b"])


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
def test_shards_take_one_learned_model(evaluate, said, tmp_path, monkeypatch):
    learn, learned = evaluated_site.with_learned_site, []

    def rounding_differently(known, context, given):
        found, site = learn(known, context, given)
        learned.append(site)
        return found, replace(site, gains=site.gains * (1 + 1e-7 * len(learned)))

    monkeypatch.setattr(evaluated_site, "with_learned_site", rounding_differently)
    recording = ug.simulate(CELL, 16, impulse_rate=0.05, impulse_db=25.0, output="site.npz")
    options = {"scenario": {"name": "recording", "recording": "site.npz"}, "model": "learn", "traffic": "markov"}
    assert evaluate("cpu", shards=2, shard=0, **options) is None
    assert evaluate("cuda", shards=2, shard=1, **options)["trials"] == 4
    assert evaluate("cpu", output_dir="merged", merge=["out"], **options)["trials"] == 4
    assert len(learned) == 1 and "output" in learned[0].kept
    ug.save_recording("site.npz", replace(recording, received=recording.received[::-1].copy()))
    evaluate("cpu", shards=2, **options)
    assert len(learned) == 2


def test_shards_take_one_trained_lista(evaluate, monkeypatch):
    trained = []

    def train(simulator, receiver, run, dtype):
        trained.append(ug.make_detector("lista", iterations=2).tie(simulator.deployment().pilots.cpu()))
        run.mkdir(parents=True)
        ug.save_detector(run / "detector.ckpt", trained[-1])

    monkeypatch.setattr("unfolded_gamp.api.tied_pilots._train", train)
    monkeypatch.setattr(Experiment, "choose", lambda self, arms, *_: self.adopt({arm.label: {} for arm in arms}))
    shard = partial(evaluate, detector={"name": "lista", "iterations": 2}, shards=2)
    shard("cuda", shard=0)
    assert shard("cpu", shard=1, output_dir="other", merge=["out"])["trials"] == 4 and len(trained) == 1


def test_a_slurm_job_finds_its_stopped_training_of_lista_again(evaluate, monkeypatch):
    found = []

    def train(simulator, output_dir, **_):
        found.append((output_dir / "version_0").is_dir())
        (output_dir / "version_0").mkdir(parents=True, exist_ok=True)
        raise Interrupted("stopped", signal.SIGTERM)

    monkeypatch.setattr("unfolded_gamp.training.run.train", train)
    for job in ("7", "8", "7"):
        monkeypatch.setenv("SLURM_JOB_ID", job)
        with pytest.raises(Interrupted, match="stopped while lista was trained"):
            evaluate("cpu", detector="lista")
    assert found == [False, False, True]


def test_shards_take_one_trained_detector_of_each_depth(cuda, tmp_path, monkeypatch):
    def train(simulator, iterations, **_):
        detector = ug.make_detector("unfolded", "untrained", iterations=iterations)
        with torch.no_grad():
            next(detector.parameters())[0] *= 0.9 if simulator.device.type == "cuda" else 0.8
        return Trained(detector, None, None)

    monkeypatch.setattr("unfolded_gamp.training.run.train", train)
    described = []
    for device in (torch.device("cuda", 0), torch.device("cpu")):
        given = ug.Simulator(CELL, device=device), Receiver(ug.RobustDetector()), 5, tmp_path, "float32"
        described.append(trainer_for_depths(*given, say=lambda _: None, with_others=True)(2).describe())
    assert described[0] == described[1]
