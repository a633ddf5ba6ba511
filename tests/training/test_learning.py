"""Where a run starts, what it learns from there, and what it says about that."""

import csv
import re
import sys
from threading import get_ident

import numpy as np
import pytest
import torch
from conftest import tiny_case
from trainees import train_briefly

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import read_checkpoint, shipped_checkpoints
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.model.channel.isotropic import IsotropicPrior, gaussian_slab
from unfolded_gamp.training import module
from unfolded_gamp.training.draws import DrawSource
from unfolded_gamp.training.outputs import frames_needed, run_layers
from unfolded_gamp.workers import using_cores

# Many antennas for the pilots' length, where neutral layers fail outright.
ARRAY = {"name": "antennas", "users_per_cell": 60, "pilot_length": 8, "antennas": 8}
SMALL = {"name": "antennas", "tiers": 1, "users_per_cell": 120, "pilot_length": 34, "antennas": 2}


class Weaker(IsotropicPrior):
    def likelihood(self, block, extrinsic, scale):
        return gaussian_slab(extrinsic.mean, extrinsic.variance, block.gains / 2, extrinsic.antennas, scale)


def train(folder, scenario=SMALL, steps=1, training=(), trainer=(), **options):
    return train_briefly(folder, scenario, steps, validate_every=99, training=training, trainer=trainer, **options)


def unseen_errors(detector, scenario):
    simulator, errors = ug.Simulator(ug.load_scenario(**scenario)), 0
    for index in range(3):
        deployment = simulator.deployment("test", index)
        draw = simulator.trials(deployment, "test", range(4 * index, 4 * index + 4), 4)
        with torch.no_grad():
            errors += int((detector(ug.Network.build(deployment), draw.received).active != draw.activity).sum())
    return errors


def printed_edr(said, label):
    return float(re.search(rf"\| {label} +\| (\S+)", said)[1])


def test_the_shipped_checkpoints_hold_only_trained_stacks():
    hand_set = ug.make_detector("unfolded", "untrained").schedules()
    for name in shipped_checkpoints():
        held = read_checkpoint(name)["unfolded_gamp"]["stacks"]
        assert len(held) == 8 and all(held[stack] != hand_set[stack] for stack in held)


def test_the_bar_shows_the_validation_edr(run, monkeypatch):
    monkeypatch.setattr(type(sys.stdout), "isatty", lambda _: True)
    sizes = ["scenario.tiers=1", "scenario.users_per_cell=40", "scenario.pilot_length=10", "detector.iterations=2"]
    printed = run("train", *sizes, "trainer.max_steps=1", "training.validation_deployments=1").out
    assert re.search(r"Training: 100%.*validation EDR=0\.\d+\]", printed) and "v_num" not in printed


def test_the_default_form_learns_from_neutral_controls(tmp_path):
    result, said = train(tmp_path, ARRAY, 30, {"validation_deployments": 3, "batch_size": 1})
    assert said.startswith(
        f"Training stack ep_array (5 layers) from neutral controls: scenario antennas, 30 steps on cpu, "
        f"writing to {result.folder}\n"
    )
    assert printed_edr(said, "trained controls") == pytest.approx(result.edr, rel=1e-3)
    assert result.edr < printed_edr(said, "neutral controls") / 2
    assert "Against its start, neutral controls, training gained:" in said
    assert unseen_errors(result.detector, ARRAY) <= 1.05 * unseen_errors(ug.RobustDetector(), ARRAY)


def test_an_own_prior_trains_at_any_depth_and_is_loaded_again(tmp_path):
    options = {"iterations": 7, "prior": Weaker(), "training": {"batch_size": 1}}
    train(tmp_path, ARRAY, 14, **options)
    result, _ = train(tmp_path, ARRAY, 15, resume=True, **options)
    with pytest.raises(ug.InputError, match=r"another detector\.prior"):
        train(tmp_path, ARRAY, 16, resume=True, **options | {"prior": IsotropicPrior()})
    loaded = ug.make_detector("unfolded", result.folder / "detector.ckpt", iterations=7)
    assert type(loaded.prior) is Weaker and loaded.schedule() == result.detector.schedule()
    trained = unseen_errors(loaded, ARRAY)
    loaded.stacks["ep_array"].restart(neutral=True)
    assert trained < unseen_errors(loaded, ARRAY) / 2


@pytest.mark.parametrize(
    ("options", "start", "weight"),
    [
        ({}, "neutral", 0),
        ({"checkpoint": "untrained"}, "hand-set", 1),
        ({"training": {"start": "hand_set"}}, "hand-set", 1),
        ({"window": {"streaming": True}}, "hand-set", 1),
        ({"window": {"streaming": True}, "training": {"start": "neutral"}}, "neutral", 0),
        ({"form": "paper"}, "neutral", 0),
    ],
)
def test_a_run_says_where_it_starts_and_that_it_gained_nothing(tmp_path, options, start, weight):
    training = {"learning_rate": 1e-9, **options.get("training", {})}
    result, said = train(tmp_path, iterations=2, **{**options, "training": training})
    assert result.detector.schedule()["residual_weight"] == pytest.approx([weight] * 2, abs=1e-6)
    assert f"from {start} controls:" in said.splitlines()[0]
    assert f"Against its start, {start} controls, training gained nothing measurable" in said
    assert "converged" not in said


def test_fine_tuning_is_compared_with_its_checkpoint_and_writes_the_ending_too(tmp_path):
    result, said = train(tmp_path, checkpoint="general")
    assert "Against its start, the checkpoint's controls" in said and "Against hand-set controls" in said
    with (result.folder / "schedule.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["stack"], row["ending"]) for row in rows] == [("mixed", "False")] * 10 + [("mixed", "True")] * 2
    held = read_checkpoint(result.folder / "detector.ckpt")["unfolded_gamp"]["stacks"]["mixed"]
    for name in Controls._fields:
        assert [float(row[name]) for row in rows] == held["controls"][name] + held["ending"][name]
    assert re.search(rf"\| 12, ending .* {held['ending']['threshold'][1]:.2f} +\|", said)


@pytest.mark.parametrize("recompute", [False, True])
def test_layer_by_layer_a_loss_reaches_only_its_own_layer(recompute):
    _, network, draw = tiny_case(dtype=torch.float32)
    detector = ug.make_detector("unfolded", "untrained", iterations=3)
    detector.recompute = recompute
    values = [layer.values for layer in detector.stack_for(network, network.observe(draw.received)).layers]
    for layerwise, reached in ((True, [False, True, False]), (False, [True, True, False])):
        margins = run_layers(detector, network, draw.received, ug.Window(), ug.Fronthaul(), layerwise).margins
        gradients = torch.autograd.grad(margins[1].tanh().sum(), values, allow_unused=True)
        assert [each is not None for each in gradients] == reached


def test_workers_and_torchs_settings_change_nothing_and_come_back(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_THREAD_ENTRIES", 1)
    options = {"steps": 2, "iterations": 2, "training": {"validation_deployments": 2}}
    expected, _ = train(tmp_path, workers=1, **options)
    threads = torch.get_num_threads()
    torch.set_default_dtype(torch.float64)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"), torch.no_grad():
            found, _ = train(tmp_path, workers=2, trainer={"deterministic": True}, **options)
            assert torch.is_autocast_enabled("cpu") and not torch.is_grad_enabled()
        assert (torch.get_default_dtype(), torch.get_float32_matmul_precision()) == (torch.float64, "medium")
        assert torch.get_num_threads() == threads and not torch.are_deterministic_algorithms_enabled()
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_float32_matmul_precision("highest")
    assert found.detector.schedule() == expected.detector.schedule()
    assert found.detector.provenance["validation"] == expected.detector.provenance["validation"]


@pytest.mark.parametrize(("streaming", "recompute"), [(False, False), (False, True), (True, False)])
def test_threads_give_the_gradient_of_the_whole_batch(monkeypatch, streaming, recompute):
    window = ug.Window(streaming=streaming)
    source = DrawSource(ug.Simulator(ug.load_scenario(**SMALL)), frames_needed(window), torch.float64, None)
    detector = ug.make_detector("unfolded", "untrained", iterations=2).double()
    trainee = module.UnfoldedModule(
        detector, source, module.TrainingSettings(recompute=recompute), window, ug.Fronthaul()
    )
    threads, found = set(), []
    for values in detector.parameters():
        values.data *= 0.9  # off the kinks, where rounding picks the gradient
    monkeypatch.setattr(module, "run_layers", lambda *given: threads.add(get_ident()) or run_layers(*given))
    for entries in (10**9, 1):
        monkeypatch.setattr(module, "_THREAD_ENTRIES", entries)
        detector.zero_grad()
        with using_cores(2):
            trainee.loss_on(*source.draw("train", 0, range(3))[1:]).backward()
        found.append({name: each.grad for name, each in detector.named_parameters() if each.grad is not None})
    assert len(threads) > 1 and found[0]
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-10)


def test_lightnings_double_precision_is_our_float64(tmp_path):
    ways = ({"trainer": {"precision": 64}}, {"dtype": "float64"})
    first, second = (train(tmp_path, steps=2, iterations=2, **way)[0].detector.schedule() for way in ways)
    assert first == second


@pytest.mark.parametrize("drift", [pytest.param({"delay_spread": 0.2}, marks=pytest.mark.quick), {"max_delay": 1}])
def test_training_knows_a_scenarios_drift(tmp_path, drift):
    """`analytic` ignores it, so on the same draws it must lose by far more than it does on flat channels."""
    scenario = {**SMALL, "antennas": 4, "pilot_length": 32, "users_per_cell": 60, **drift}
    result, said = train(tmp_path, scenario, checkpoint="untrained", training={"validation_windows": 4})
    assert np.isfinite(list(result.detector.schedule().values())).all()
    assert result.edr < printed_edr(said, "analytic, full depth") / 3
