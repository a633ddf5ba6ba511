"""Training a user's own part or detector."""

import logging
import signal
import warnings
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from timers import timer_recording
from torch import nn
from trainees import CELL, Lags, Matched, Mlp, Scaled, Turned, Widened, train, weights_in, with_step

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import read_checkpoint
from unfolded_gamp.errors import Interrupted
from unfolded_gamp.training import traffic_stage
from unfolded_gamp.training.module import UnfoldedModule
from unfolded_gamp.training.stretches import Stretch
from unfolded_gamp.training.traffic_module import TrafficModule


class Shifted(ug.UnfoldedDetector):
    def __init__(self):
        super().__init__(2)
        self.shift = nn.Parameter(torch.randn(()))

    def forward(self, *arguments, **options):
        found = super().forward(*arguments, **options)
        return replace(found, llr=found.llr + self.shift)


SHORT = {"iterations": 2}
# Each makes its parts anew, with other random weights.
KINDS = {
    "dropout and batch norm": lambda: {"prior": Mlp(noisy=True), **SHORT},
    "per layer, recomputed": lambda: {"prior": ug.PerLayer(Mlp(), 2), "training": {"recompute": True}, **SHORT},
    "prior in a stream": lambda: {"prior": Scaled(), "window": {"streaming": True}, **SHORT},
    "complex output": lambda: {"model": ug.Model(output=Turned()), "ranges": {"p_active": [0.05, 0.2]}, **SHORT},
    "step": lambda: {"detector": with_step(Widened())},
    "step and controls": lambda: {"detector": with_step(Widened(), depth=2)},
    "plain": lambda: {"detector": Matched()},
    "robust": lambda: {"detector": {"name": "robust", "iterations": 3}, "prior": Scaled()},
    "own forward": lambda: {"detector": Shifted()},
    "built unfolded": lambda: {"detector": ug.UnfoldedDetector(2, form="pooled", prior=Scaled())},
}


def given_weights(options):
    return [deepcopy(each.state_dict()) for each in options.values() if isinstance(each, nn.Module)]


def signal_at(patch, owner, step):
    training_step = owner.training_step

    def signalled(self, *arguments):
        if self.global_step == step:
            signal.raise_signal(signal.SIGTERM)
        return training_step(self, *arguments)

    patch.setattr(owner, "training_step", signalled)


def assert_equal(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_its_weights_move_and_a_fresh_instance_resumes_to_the_same_bits(tmp_path, monkeypatch, kind):
    options = KINDS[kind]()
    before, random = given_weights(options), torch.get_rng_state()
    whole, said = train(tmp_path / "whole", **options)
    assert_equal(given_weights(options), before)
    assert torch.equal(torch.get_rng_state(), random) and not whole.detector.training
    assert "Against its start, training" in said and "| robust " in said and "neutral controls |" not in said
    has_controls = kind not in ("step", "plain", "robust")
    assert ("damping" in said) == ("schedule.csv" in said) == (whole.folder / "schedule.csv").exists() == has_controls
    last = read_checkpoint(whole.folder / "last.ckpt")
    assert last["unfolded_gamp"]["provenance"]["unmoved"] == []
    assert len(last["optimizer_states"][0]["param_groups"]) == 1 + has_controls

    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        signal_at(patch, UnfoldedModule, 0)
        train(tmp_path / "cut", **options)
    after_one_step = weights_in(tmp_path / "cut/version_0/last.ckpt")
    resumed, _ = train(tmp_path / "cut", resume=True, **KINDS[kind]())
    for name in ("last.ckpt", "best.ckpt", "detector.ckpt"):
        assert_equal(weights_in(resumed.folder / name), weights_in(whole.folder / name))
    assert repr(resumed).splitlines()[1:] == repr(whole).splitlines()[1:]
    at_the_end = weights_in(whole.folder / "last.ckpt")
    own = [name for name in at_the_end if not name.endswith(".values")]
    assert own and not any(torch.equal(at_the_end[name], after_one_step[name]) for name in own)


def test_a_small_network_learns_to_denoise_with_the_defaults(tmp_path):
    training = {"validation_deployments": 4, "validation_windows": 4, "validate_every": 50}
    result, said = train(tmp_path, steps=100, prior=Mlp(16), iterations=3, training=training)
    errors = {name: sum(map(sum, each)) for name, each in result.detector.provenance["validation"]["errors"].items()}
    assert "from hand-set controls" in said and "training gained:" in said
    assert errors["unfolded"] < errors["start"] / 3


def test_the_weights_have_their_own_learning_rate_and_frozen_ones_stay(tmp_path):
    prior = Mlp()
    prior.net[0].requires_grad_(False)
    result, _ = train(tmp_path, prior=prior, training={"learning_rate": 1e-9, "weights_learning_rate": 0.1}, **SHORT)
    last, start = ug.make_detector("unfolded", result.folder / "last.ckpt"), ug.make_detector("unfolded", "untrained")
    assert last.schedule()["threshold"] == pytest.approx(start.schedule()["threshold"][:2], abs=1e-6)
    assert (last.prior.net[-1].bias - prior.net[-1].bias).abs().max() > 0.01
    assert_equal(last.prior.net[0].weight, prior.net[0].weight)


def test_a_part_of_another_class_or_with_other_settings_does_not_resume(tmp_path):
    train(tmp_path, steps=1, prior=Mlp(), **SHORT)
    changed = Mlp()
    changed.net[1] = nn.ReLU()
    for prior in (Mlp(hidden=9), Mlp(noisy=True), changed, Scaled()):
        with pytest.raises(ug.InputError, match=r"another detector\.prior \(Mlp\(hidden=8"):
            train(tmp_path, prior=prior, resume=True, **SHORT)
    with pytest.raises(ug.InputError, match=r"another detector \(unfolded, not Matched"):
        train(tmp_path, detector=Matched(), resume=True)
    train(tmp_path / "robust", steps=1, detector="robust", prior=Scaled(), **SHORT)
    with pytest.raises(ug.InputError, match="trained more than a traffic model"):
        ug.train(CELL, detector="robust", traffic="learn", output_dir=tmp_path / "robust", resume=True)
    assert train(tmp_path, steps=1, prior=Mlp(8), resume="auto", **SHORT)[0].folder.name == "version_0"


def test_a_detector_without_layers_has_a_dashboard_and_goes_on_from_its_checkpoint(tmp_path):
    result, _ = train(tmp_path, detector=Matched(), trainer={"logger": True}, training={"learning_rate": 0.3})
    tags = EventAccumulator(str(result.folder)).Reload().Tags()["scalars"]
    assert {"loss/validation", "edr/robust"} <= set(tags) and not any("damping" in tag for tag in tags)
    with pytest.raises(ug.InputError, match="no controls to plot"):
        result.plot()
    for detector in (Matched(), "unfolded"):
        options = {"checkpoint": result.folder / "detector.ckpt", "training": {"learning_rate": 1e-12}}
        assert train(tmp_path, steps=1, detector=detector, **options)[0].edr == result.edr


def test_lightnings_filters_and_log_levels_do_not_outlast_a_run(tmp_path, monkeypatch):
    logger = logging.getLogger("lightning.pytorch")
    monkeypatch.setattr(logger, "level", logging.DEBUG)
    filters = list(warnings.filters)
    train(tmp_path, steps=1, **SHORT)
    assert logger.level == logging.DEBUG and warnings.filters == filters


MINE = """
import torch
import unfolded_gamp as ug

class Net(ug.Denoiser):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(0.1 * torch.randn(2, 3, dtype=torch.complex64))
        self.norm = torch.nn.BatchNorm1d(1)

    def forward(self, r, tau, gain):
        shrink = gain / (gain + tau) * self.gain.mean().exp().abs()
        offset = self.norm(r.abs().mean(-1).reshape(-1, 1)).view_as(tau)
        return r.abs().square().sum(-1) * shrink / tau - 4 + offset, shrink[..., None] * r, shrink * tau
"""
COMMAND = [
    *("train", "--config-dir=my", "scenario=cell", "scenario.users_per_cell=40", "scenario.pilot_length=12"),
    *("scenario.antennas=2", "device=cpu", "training.validation_deployments=1", "+trainer.logger=false"),
    *("trainer.max_steps=2", "output_dir=runs"),
]


def write_configs(folder):
    (folder / "my/detector").mkdir(parents=True)
    (folder / "my/mine.py").write_text(MINE)
    (folder / "my/detector/mine.yaml").write_text("name: unfolded\niterations: 2\nprior:\n  _target_: mine.Net\n")
    (folder / "my/detector/plain.yaml").write_text("_target_: trainees.Matched\n")


def test_the_command_trains_what_a_config_names_from_the_seeds_first_weights(run, tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_gamp.training.module.baselines", lambda *_: {})
    monkeypatch.setattr("unfolded_gamp.training.draws._LONG_FRAMES", {"train": 48, "validation": 8})
    write_configs(tmp_path)
    for number in range(2):
        torch.manual_seed(number)
        assert "weights of Net, and stack" in run(*COMMAND, "detector=mine").out
    assert_equal(*(weights_in(f"runs/version_{number}/last.ckpt") for number in range(2)))
    assert "3 weights of Matched:" in run(*COMMAND, "detector=plain").out
    assert "after step 2" in run(*COMMAND, "detector=mine", "resume=true", "trainer.max_steps=3").out
    traffic = ["detector.iterations=2", "traffic={_target_:trainees.Lags}", "traffic_steps=1"]
    assert "the traffic model Lags for 1 step" in run(*COMMAND, *traffic).out


def test_an_old_torch_refuses_complex_weights_on_two_cpus(tmp_path, monkeypatch):
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.6.0"))
    detector = ug.make_detector("unfolded", iterations=1)
    detector.register_buffer("mix", torch.ones(2, dtype=torch.complex64))
    with pytest.raises(ug.InputError, match=r"need torch 2\.9 for complex weights"):
        ug.train("small", detector=detector, device="cpu", output_dir=tmp_path, trainer={"devices": 2})


@pytest.mark.skipif(torch.__version__ < "2.9", reason="Gloo takes no complex numbers there")
@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_two_ranks_train_complex_weights(run_script, tmp_path, strategy):
    write_configs(tmp_path)
    arguments = [*COMMAND, "detector=mine", "trainer.devices=2", f"trainer.strategy={strategy}"]
    script = f"from unfolded_gamp.cli.main import main\nif __name__ == '__main__':\n    main({arguments})"
    run_script(script, threads="1")
    provenance = read_checkpoint(tmp_path / "runs/version_0/last.ckpt")["unfolded_gamp"]["provenance"]
    assert (provenance["steps"], provenance["unmoved"]) == (2, [])


def train_traffic(folder, labelled=True, steps=30, **options):
    recording = timer_recording(frames=64, users=40)
    recording = recording if labelled else replace(recording, activity=None)
    options = {"training": {"learning_rate": 0.2}, "trainer": {"logger": False}, **options}
    return ug.train(recording, detector="robust", traffic_steps=steps, output_dir=folder, device="cpu", **options)


@pytest.mark.filterwarnings("ignore:the activity is far from")
@pytest.mark.parametrize("labelled", [True, False])
def test_a_traffic_model_learns_with_or_without_labels_and_resumes(tmp_path, monkeypatch, labelled):
    model = Lags()
    whole = train_traffic(tmp_path / "whole", labelled, traffic=model)
    record = whole.detector.provenance["traffic"]
    assert record["gained"] > 0.1 and record["advantage"] > 0 and "made the validation frames likelier" in repr(whole)
    assert not model.own.any() and whole.detector.model.activity.own.any()
    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        signal_at(patch, TrafficModule, 5)
        train_traffic(tmp_path / "cut", labelled, traffic=model)
    with pytest.raises(ug.InputError, match="another traffic"):
        train_traffic(tmp_path / "cut", labelled, traffic=Lags(lags=3), resume=True)
    resumed = train_traffic(tmp_path / "cut", labelled, traffic=Lags(), resume=True)
    assert_equal(*(weights_in(each.folder / "detector.ckpt") for each in (resumed, whole)))


def test_a_models_traffic_is_trained_before_its_denoiser_and_on_the_papers_evidence(tmp_path, monkeypatch):
    priors, detect = [], traffic_stage._detect
    monkeypatch.setattr(
        traffic_stage, "_detect", lambda by, trial: priors.append(by.detector.prior) or detect(by, trial)
    )
    monkeypatch.setattr("unfolded_gamp.training.draws._LONG_FRAMES", {"train": 48, "validation": 8})
    model = ug.Model(activity=Lags(), channel=Scaled())
    result, said = train(tmp_path, model=model, traffic_steps=2, **SHORT)
    assert "traffic model, trained" in said and set(priors) == {None}
    assert result.detector.model.activity.own.any() and not model.activity.own.any()
    priors.clear()
    train(tmp_path, model=ug.Model(Lags(), Scaled().requires_grad_(False)), traffic_steps=1, steps=1, **SHORT)
    assert {type(prior) for prior in priors} == {Scaled}


def test_a_step_of_a_traffic_model_keeps_a_bounded_number_of_frames():
    network = ug.Network.build(ug.Simulator(ug.load_scenario(**CELL)).deployment())
    whole, generator = Stretch.of(torch.randn(5000, 40), ug.Users.of(network), None), torch.Generator().manual_seed(0)
    batches = [whole.batch(generator) for _ in range(30)]
    assert {len(each.evidence) - each.lead_in for each in batches} == {64}
    assert min(each.lead_in for each in batches) == 0 < max(each.lead_in for each in batches) < 200


class NoModule(ug.IsotropicPrior):
    def __init__(self, held):
        self.held = held


def holding(part, value):
    part.extra = value
    return part


class ThroughNumpy(Matched):
    def detect(self, problem):
        return super().detect(problem).numpy()


class Detached(Matched):
    def detect(self, problem):
        return super().detect(problem).detach().numpy()


class InPlace(Matched):
    def detect(self, problem):
        return super().detect(problem).exp().sub_(1)


OUTSIDE = torch.zeros(3, requires_grad=True)


class Global(Matched):
    def detect(self, problem):
        return super().detect(problem) + OUTSIDE.sum()


class Fixed(ug.PlainDetector):
    def detect(self, problem):
        return problem.gains.T


class Deaf(Lags):
    def predict(self, past):
        return super().predict(past).detach()


class PlainStep(ug.PooledGamp):
    width = torch.ones(1, requires_grad=True)


def trainable():
    return torch.zeros(2, requires_grad=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"prior": NoModule(trainable())}, r"NoModule\.held is trainable.*make NoModule an nn.Module"),
        (lambda: {"prior": NoModule(nn.Linear(1, 1))}, r"NoModule\.held\.weight is trainable"),
        (lambda: {"prior": holding(Mlp(), [nn.Linear(1, 1)])}, r"Mlp\.extra\[0\]\.weight is.*ModuleList"),
        (lambda: {"prior": holding(Mlp(), 2 * trainable())}, r"Mlp\.extra is trainable"),
        (lambda: {"prior": holding(Mlp(), nn.LazyLinear(1))}, r"Mlp\.extra\.weight has no shape yet"),
        (lambda: {"model": ug.Model(holding(Lags(), {"a": trainable()}))}, r"Lags\.extra\['a'\] is trainable"),
        (lambda: {"traffic": holding(Lags(), trainable())}, r"Lags\.extra is trainable"),
        (lambda: {"detector": with_step(PlainStep(), depth=2)}, r"PlainStep\.width is trainable"),
        (lambda: {"detector": Global()}, r"shape \[3\] that the optimiser cannot see"),
        (lambda: {"detector": ThroughNumpy()}, "no gradient passes through NumPy"),
        (lambda: {"detector": Detached()}, r"no gradient reaches Detached\.shrink"),
        (lambda: {"detector": InPlace()}, "in place of x"),
        (lambda: {"traffic": Deaf()}, r"no gradient reaches Deaf\.own"),
        (lambda: {"detector": Fixed()}, "detector=Fixed has nothing to train"),
        (lambda: {"detector": "ep", "prior": Scaled().requires_grad_(False)}, "detector=ep has nothing to train"),
        (lambda: {"detector": Matched}, "an instance of a Detector"),
        (lambda: {"prior": Mlp}, "as an instance"),
        (lambda: {"detector": Matched(), "prior": Mlp()}, "prior cannot change a detector that is built"),
        (lambda: {"detector": Matched(), "traffic": Lags()}, "takes no other traffic model"),
        (lambda: {"detector": Matched(), "window": {"streaming": True}}, "no state to stream"),
        (lambda: {"detector": Matched(), "training": {"recompute": True}}, "recompute has no effect"),
        (lambda: {"detector": Matched(), "training": {"start": "neutral"}}, "no controls to train"),
        (lambda: {"training": {"weights_learning_rate": 0.1}}, "none has weights to train"),
    ],
)
def test_what_cannot_be_trained_is_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(ug.InputError, match=message):
        train(tmp_path / "runs", **options())
    assert not Path(tmp_path / "runs").exists()


def test_weights_that_never_moved_get_no_credit(tmp_path, monkeypatch):
    monkeypatch.setattr(UnfoldedModule, "validation_loss", property(lambda self: -float(self.global_step)))
    monkeypatch.setattr(UnfoldedModule, "errs_more_than_its_start", False)
    with pytest.warns(ug.DetectionWarning, match=r"no gradient reaches Scaled\.extra"):
        _, said = train(tmp_path, prior=holding(Scaled(), nn.Parameter(torch.ones(1))), **SHORT)
    assert "\nScaled.extra never had a gradient" in said
