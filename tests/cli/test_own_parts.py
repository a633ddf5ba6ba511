"""A user's own parts and detectors, built by Hydra and loaded from checkpoints."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_gamp as ug
from unfolded_gamp.reports import report

CELL = ["scenario=cell", "scenario.users_per_cell=20", "scenario.pilot_length=10", "scenario.antennas=2"]
EVALUATE = ["evaluate", *CELL, "trials=1", "workers=1", "output_dir=out", "--config-dir", "my"]
SOURCE = """
import torch
from own_parts import Blanking, ScaledGain, Sticky
import unfolded_gamp as ug

class Leaning(Sticky):
    def __init__(self, shift=0.0):
        super().__init__()
        self.shift = torch.nn.Parameter(torch.tensor(shift))

    def predict(self, past):
        return super().predict(past) + self.shift

class Level(ug.PlainDetector):
    def __init__(self, level=-1.0):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(level))

    def detect(self, problem):
        return self.level.expand(len(problem.received), len(problem.gains))
"""
FILES = {
    "mine.py": SOURCE,
    "detector/mine.yaml": "name: unfolded\nprior: {_target_: mine.ScaledGain, log_factor: 0.0}",
    "detector/steady.yaml": "defaults: [robust, _self_]\nprior: {_target_: mine.ScaledGain, log_factor: 0.0}",
    "detector/whole.yaml": "defaults: [ep, _self_]\nmodel:\n  _target_: unfolded_gamp.Model\n"
    "  activity: {_target_: mine.Leaning}\n  channel: {_target_: mine.ScaledGain}\n  output: {_target_: mine.Blanking}",
    "detector/level.yaml": "_target_: mine.Level",
}


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    """For each config, a detector of its kind with other weights, which NAME.ckpt holds."""
    monkeypatch.setattr(report, "_save", lambda *_: None)
    (tmp_path / "my/detector").mkdir(parents=True)
    for name, text in FILES.items():
        (tmp_path / "my" / name).write_text(text)
    mine = runpy.run_path(str(tmp_path / "my/mine.py"))
    prior = mine["ScaledGain"](-4.0)
    detectors = {
        "mine": ug.make_detector("unfolded", prior=prior),
        "steady": ug.RobustDetector(prior=prior),
        "whole": ug.make_detector("ep", model=ug.Model(mine["Leaning"](-2.0), prior, mine["Blanking"]())),
        "level": mine["Level"](1.0),
    }
    for name, detector in detectors.items():
        ug.save_detector(tmp_path / f"{name}.ckpt", detector)
    return detectors


def summaries():
    return json.loads(Path("out/results.json").read_text())["detectors"]


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
@pytest.mark.parametrize("name", ["mine", "steady", "whole", "level"])
def test_detect_builds_the_config_and_loads_its_weights(name, saved, run):
    recording = ug.simulate("cell", 4, users_per_cell=20, pilot_length=10, antennas=2)
    ug.save_recording("in.npz", recording)
    command = ["detect", "input=in.npz", "output=out.npz", "--config-dir", "my", f"detector={name}"]
    expected = ug.detect(recording, saved[name]).llr
    run(*command)
    assert not np.allclose(np.load("out.npz")["llr"], expected, atol=0.1)
    assert f"Detector {name}, checkpoint {name}.ckpt:" in run(*command, f"checkpoint={name}.ckpt").out
    np.testing.assert_allclose(np.load("out.npz")["llr"], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "ours"), [("mine", ["robust", "unfolded"]), ("steady", ["robust"]), ("level", ["unfolded", "robust"])]
)
def test_a_trained_detector_is_set_beside_ours(name, ours, run):
    run(*EVALUATE, f"detector={name}", f"checkpoint={name}.ckpt", "state_evolution=false")
    first = summaries()
    assert next(iter(first)) == name and list(first)[-len(ours) :] == ours
    run(*EVALUATE, "detector=unfolded", f"compare=[{name}:{name}.ckpt,{name},robust]", "state_evolution=false")
    second = summaries()
    assert first[name]["tradeoff"] == second[f"{name}:{name}.ckpt"]["tradeoff"] != second[name]["tradeoff"]
    assert all(first[label]["tradeoff"] == second[label]["tradeoff"] for label in ours)


def test_overrides_build_a_part_that_state_evolution_does_not_claim_to_predict(run):
    printed = run(*EVALUATE, "+detector.prior._target_=mine.ScaledGain", "compare=[unfolded]").out
    assert "Model: channel ScaledGain" in printed and "| state evolution (Gaussian) " in printed
    assert list(summaries()) == ["unfolded", "plain unfolded"]


def test_a_traffic_model_is_given_as_in_training(run):
    ug.save_recording("in.npz", ug.simulate("cell", 4, users_per_cell=20, pilot_length=10))
    command = ["detect", "input=in.npz", "output=out.npz", "--config-dir", "my", "~traffic"]
    assert "Model: activity Leaning" in run(*command, "+traffic={_target_:mine.Leaning}").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["checkpoint=unknown.ckpt"], "class Unknown of module elsewhere, which is not defined here; give a config"),
        (["+detector.prior=mine.ScaledGain"], "detector.prior needs the _target_ of a class"),
        (["+detector.prior._target_=mine.Absent"], "detector.prior: "),
        (["+detector.prior._target_=mine.Leaning"], "must be a ChannelPrior"),
        (["compare=[level:mine.ckpt]"], "it holds no Level"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, refused):
    content = torch.load("mine.ckpt", weights_only=True)
    content["unfolded_gamp"]["parts"][0] |= {"class": "Unknown", "module": "elsewhere"}
    torch.save(content, "unknown.ckpt")
    assert message in refused(*EVALUATE, *arguments)
