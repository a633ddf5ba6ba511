"""What papers on unfolding compare: tied layers, the loss, greedy training, and a range of SNRs."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from trainees import CELL, Matched, Mlp, train, weights_in

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import read_checkpoint
from unfolded_gamp.training.draws import Ranges
from unfolded_gamp.training.module import UnfoldedModule

pytestmark = pytest.mark.filterwarnings("ignore:ranges draws each deployment anew")
# Its stack has an ending.
MIXED = {**CELL, "pilot_length": 34}
SETTINGS = [{"tied": True}, {"loss": "mse"}, {"loss": "both"}, {"layer_by_layer": True}]


def controls_in(path):
    detector = ug.make_detector("unfolded", path)
    return torch.stack([layer.values for layer in detector.stacks[detector.main_stack].trained_layers]).detach()


def test_tied_layers_share_controls_that_move(tmp_path):
    result, said = train(tmp_path, MIXED, iterations=3, training={"tied": True, "start": "hand_set"})
    controls = controls_in(result.folder / "last.ckpt")
    # The first layer has nothing to damp.
    assert len(controls) == 5 and (controls[1:] == controls[1]).all() and (controls[0, 2:] == controls[1, 2:]).all()
    assert controls[1, 3] != 0 and "hand-set controls |" not in said


def test_layer_by_layer_each_is_trained_alone_and_then_with_those_before_it(tmp_path, monkeypatch):
    moved, step = [], UnfoldedModule.optimizer_step

    def spy(self, *arguments, **options):
        layers = self.detector.stacks[self.detector.main_stack].trained_layers
        before = [layer.values.clone() for layer in layers]
        step(self, *arguments, **options)
        moved.append([index for index, old in enumerate(before) if not torch.equal(old, layers[index].values)])

    monkeypatch.setattr(UnfoldedModule, "optimizer_step", spy)
    train(tmp_path, {**MIXED, "snr_db": -12}, steps=8, iterations=2, training={"layer_by_layer": True})
    assert moved == [[0], [0], [1], [0, 1], [2], [0, 1, 2], [3], [0, 1, 2, 3]]


def test_the_channel_loss_chooses_the_best_step_whatever_the_decisions(tmp_path, monkeypatch):
    monkeypatch.setattr(UnfoldedModule, "errs_more_than_its_start", True)
    detector, training = Matched(estimates=True), {"loss": "mse", "learning_rate": 0.1, "validation_windows": 8}
    with pytest.warns(ug.DetectionWarning, match=r"no gradient reaches Matched\.line"):
        result, said = train(tmp_path, steps=16, detector=detector, training=training)
    assert result.detector.shrink < 0.6 and torch.equal(result.detector.line.weight, detector.line.weight)
    start, trained = (float(re.search(rf"\| {label} .* (\S+) +\|", said)[1]) for label in ("the start", "trained"))
    change = float(re.search(r"training gained: the NMSE changed by (\S+) dB", said)[1])
    assert change == pytest.approx(trained - start, abs=0.02) and change < -2 and "errors became" not in said


@pytest.mark.parametrize(("loss", "decides"), [("mse", False), ("both", True)])
@pytest.mark.parametrize("options", [{}, {"window": {"streaming": True}}, {"scenario": {**CELL, "delay_spread": 0.2}}])
def test_only_a_loss_of_decisions_moves_the_thresholds(tmp_path, loss, decides, options):
    result, said = train(tmp_path, steps=2, iterations=2, checkpoint="untrained", training={"loss": loss}, **options)
    controls = controls_in(result.folder / "last.ckpt")
    assert controls[:, 3].any() == decides == ("errors became" in said) and (controls[:, 6] != 1).all()
    assert "NMSE changed" in said


def test_a_recordings_channels_are_the_truth_of_its_own_frames(tmp_path, monkeypatch):
    recording, seen, loss_on = ug.simulate(CELL, 24), [], UnfoldedModule.loss_on
    monkeypatch.setattr(UnfoldedModule, "loss_on", lambda self, *given: seen.append(given[1]) or loss_on(self, *given))
    train(tmp_path, recording, steps=1, iterations=2, training={"loss": "mse"})
    assert torch.equal(seen[0].link_channels.abs().sum(-1) > 0, seen[0].activity) and seen[0].activity.any()
    with pytest.raises(ug.InputError, match="needs the true channels"):
        train(tmp_path, replace(recording, channels=None, link_channels=None), training={"loss": "both"})


@pytest.mark.parametrize("training", SETTINGS)
def test_a_setting_is_kept_by_a_resumed_run_and_cannot_change(tmp_path, training):
    options = {"steps": 4, "iterations": 2}
    whole, _ = train(tmp_path / "whole", training=training, **options)
    train(tmp_path, training=training, trainer={"max_epochs": 1, "limit_train_batches": 2}, **options)
    (key,) = training
    with pytest.raises(ug.InputError, match=f"another training.{key}"):
        train(tmp_path, resume=True, training={key: "decisions" if key == "loss" else False}, **options)
    resumed, said = train(tmp_path, resume=True, **options)
    assert "after step 2" in said
    torch.testing.assert_close(*(weights_in(each.folder / "last.ckpt") for each in (resumed, whole)), rtol=0, atol=0)
    if key == "layer_by_layer":
        with pytest.raises(ug.InputError, match=r"another trainer\.max_steps"):
            train(tmp_path, resume=True, **options | {"steps": 8})


def test_a_run_with_the_defaults_records_none_of_them(tmp_path):
    """Or ``resume=auto`` would not know the runs of earlier releases."""
    result, _ = train(tmp_path, steps=1, iterations=2, training={"loss": "decisions"}, ranges={"p_active": [0.1, 0.2]})
    content = read_checkpoint(result.folder / "last.ckpt")
    assert len(content["optimizer_states"][0]["param_groups"]) == 1
    assert not {"tied", "loss"} & result.detector.provenance["recipe"]["training"].keys()
    with pytest.raises(ug.InputError, match=r"another ranges\.snr_db"):
        train(tmp_path, iterations=2, resume=True, ranges={"p_active": [0.1, 0.2], "snr_db": [0, 1]})


def test_the_snr_is_uniform_in_decibels_and_leaves_the_other_draws():
    simulator = ug.Simulator(ug.load_scenario(**CELL))
    alone = [Ranges(snr_db=[-10, 0]).apply(simulator, "train", index).scenario for index in range(200)]
    assert all(replace(each, snr_db=0.0) == simulator.scenario for each in alone)
    assert np.quantile([each.snr_db for each in alone], [0, 0.5, 1]) == pytest.approx([-10, -5, 0], abs=0.8)
    sizes = Ranges([1, 16], [90, 300], [0.08, 0.5], [0.02, 0.3], ["antennas", "urban"])
    without, varied = (each.apply(simulator, "train", 3).scenario for each in (sizes, replace(sizes, snr_db=[-3, -3])))
    assert replace(without, snr_db=-3) == varied


@pytest.mark.parametrize("ranges", [[], ["ranges=general", "ranges.users_per_cell=[10,20]"]])
def test_the_command_takes_a_range_of_snrs(run, refused, ranges):
    sizes = ["scenario=cell", "detector.iterations=2", "training.validation_deployments=1", "+trainer.logger=false"]
    command = ["train", *sizes, *ranges, "trainer.max_steps=1"]
    assert "SNR from -10 to 0 dB" in run(*command, "+ranges.snr_db=[-10,0]").out
    assert "another ranges" in refused(*command, "resume=true")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"training": {"tied": True}, "prior": ug.PerLayer(Mlp(), 2)}, "leave out one of them"),
        ({"training": {"tied": True}, "detector": Matched()}, "no controls to train"),
        ({"training": {"tied": True}, "ranges": {"antennas": [1, 8]}}, "is for one stack"),
        ({"training": {"tied": "no"}}, "true or false"),
        ({"training": {"loss": "nmse"}}, "not one of: decisions, mse, both"),
        ({"training": {"loss": "both"}, "detector": Matched()}, "needs channel estimates"),
        ({"training": {"layer_by_layer": True}}, "must be at least 16"),
        ({"training": {"layer_by_layer": True}, "window": {"streaming": True}}, "which a stream lacks"),
        ({"training": {"layer_by_layer": True}, "detector": Matched()}, "only its last result"),
        ({"ranges": {"snr_db": [0, -10]}}, "lowest, highest"),
        ({"ranges": {"snr_db": 3}}, "lowest, highest"),
        ({"ranges": {}}, "ranges is empty"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(tmp_path, options, message):
    with pytest.raises(ug.InputError, match=message):
        train(tmp_path, **options)
    assert not any(tmp_path.iterdir())
