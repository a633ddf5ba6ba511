"""The Python functions, as a notebook uses them."""

import ast
import inspect
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import ROOT, TINY

import unfolded_gamp as ug
from unfolded_gamp.cli.composition import Composer, unresolved

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")]
FEW = {"iterations": 4}


def test_the_public_names_show_and_are_those_of_the_docs():
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").partition("## The public API")[2].split("\n## ")[0]
    assert set(re.findall(r"`ug\.(\w+)", listed)) == set(ug.__all__) <= set(dir(ug))
    assert all(getattr(ug, name).__name__ == name for name in ug.__all__)


@pytest.mark.parametrize("command", ["detect", "survey", "simulate", "evaluate", "train"])
def test_a_command_and_its_function_take_the_same_settings(command):
    config, function = unresolved(Composer(command).load([])), getattr(ug, command)
    keys = {"recording" if key == "input" else key for key in config}
    if command == "train":  # the detector's options are keywords too
        keys |= config["detector"].keys()
    assert keys <= set(function.keywords)
    named = {name for name, each in inspect.signature(function).parameters.items() if each.kind is not each.VAR_KEYWORD}
    # The last two are config groups that are empty by default.
    assert named - keys <= {"progress", "say", "command", "detectors", "prior", "study", "ranges"}


@pytest.mark.slow
def test_the_commands_options_act_alike_from_python(run, recording, recording_file):
    options = {"p_active": 0.03, "noise_variance": 2e-13, "batch_size": 2, "checkpoint": "antennas", "workers": 1}
    run("detect", "input=in.npz", "output=a.npz", *(f"{key}={value}" for key, value in options.items()))
    for source in (recording, "in.npz"):
        result = ug.detect(source, output=["b.npz", "b.csv"], **options)
        np.testing.assert_equal(dict(np.load("b.npz")), dict(np.load("a.npz")))
        np.testing.assert_array_equal(result.estimates, np.load("a.npz")["estimates"])
    assert np.load("a.npz")["detector"] == "unfolded" and result.llr.flags.writeable
    assert abs(result.llr - ug.detect(recording, checkpoint="antennas").llr).max() > 1
    assert "p_stay" in ug.detect(recording, p_stay="learn", **FEW).learned


def test_tensors_that_require_grad_or_are_conjugate_views(recording, tmp_path):
    def tracked(array):
        return torch.tensor(np.conj(array), requires_grad=True).conj()

    tensors = {name: tracked(getattr(recording, name)) for name in ("pilots", "received", "gains", "noise_variance")}
    expected = ug.detect(recording, **FEW).llr
    ug.save_recording(tmp_path / "t.mat", replace(recording, **tensors))
    listed = replace(recording, received=list(tensors["received"]))
    for source in (replace(recording, **tensors), listed, tmp_path / "t.mat"):
        found = ug.detect(source, p_active=tracked(np.array(0.1)), **FEW)
        np.testing.assert_allclose(found.llr, expected, rtol=1e-4, atol=1e-3)


def test_whole_numbers_in_any_type():
    recording = ug.simulate("small", 4.0, tiers=np.int64(1), users_per_cell=1e1, pilot_length=8.0, seed=1e0)
    result = ug.detect(recording, "analytic", iterations=3.0, tolerance=0, window={"size": 2.0, "step": 1, "offset": 0})
    assert result.llr.shape == (4, 10) and set(result.iterations) == {3}
    for number in (2.5, float("inf"), float("nan")):
        with pytest.raises(ug.InputError, match="batch_size must be a whole number"):
            ug.detect(recording, batch_size=number)


@pytest.mark.parametrize(
    ("function", "wrong", "hint"),
    [
        ("detect", {"treshold": 1}, "did you mean threshold?"),
        ("detect", {"iteratons": 3}, "did you mean iterations?"),
        ("detect", {"window_size": 6}, "write window={'size': 6}"),
        ("detect", {"window": ug.Window(), "streaming": True}, "set streaming on the window"),
        ("detect", {"window": {"sise": 6}}, "did you mean size?"),
        ("detect", {"fronthaul": "qf"}, "must be a Fronthaul, or a dict with some of the keys scheme, bits"),
        ("survey", {"pases": 1}, "did you mean passes?"),
        ("simulate", {"antenas": 2}, "did you mean antennas?"),
        ("evaluate", {"trails": 2}, "did you mean trials?"),
        ("evaluate", {"antennas": 2}, "write scenario={'name': 'antennas', 'antennas': 2}"),
        ("evaluate", {"iterations": 5}, "write detector={'name': 'unfolded', 'iterations': 5}"),
        ("train", {"max_steps": 5, "trainer": {"devices": 1}}, "write trainer={'devices': 1, 'max_steps': 5}"),
        ("train", {"learning_rate": 0.1}, "write training={'learning_rate': 0.1}"),
        ("train", {"training": {"learning_rat": 0.1}}, "did you mean learning_rate?"),
    ],
)
def test_a_wrong_keyword_gets_a_hint(recording, function, wrong, hint):
    with pytest.raises(ug.InputError, match=re.escape(hint)):
        getattr(ug, function)(*[recording] * (function in ("detect", "survey")), **wrong)


@pytest.mark.slow
def test_following_the_hints_works(tmp_path):
    small = {"tiers": 1, **TINY, "iterations": 2, "window_size": 3}
    keywords = {**small, "trials": 2.0, "compare": [], "state_evolution": False, "output_dir": tmp_path}
    for _ in small:
        with pytest.raises(ug.InputError) as refusal:
            ug.evaluate(**keywords)
        wrong, group, value = re.fullmatch(r".* no option (\w+); write (\w+)=(.*)", str(refusal.value)).groups()
        del keywords[wrong]
        keywords[group] = ast.literal_eval(value)
    results = ug.evaluate(**keywords)
    assert results["trials"] == 2 and results["settings"]["scenario"]["users_per_cell"] == 30
    assert results["detectors"]["unfolded"]["iterations"] == 2


@pytest.mark.slow
def test_torchs_global_settings_change_nothing_and_come_back(run, recording_file):
    def everything():
        recording = ug.simulate("small", 5, tiers=1, antennas=2, **TINY)
        run("detect", "input=in.npz", "output=o.npz", "detector=unfolded")
        return [
            recording.received,
            ug.detect(recording, "unfolded", p_active="learn").llr,
            ug.survey(recording, passes=1).gains,
            ug.predict("small", tiers=1, iterations=3, **TINY).edr,
            np.load("o.npz")["llr"],
        ]

    expected = everything()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"):
            found = everything()
            assert torch.get_default_dtype() == torch.float64 and torch.is_autocast_enabled("cpu")
    finally:
        torch.set_default_dtype(torch.float32)
    for each, usual in zip(found, expected, strict=True):
        np.testing.assert_array_equal(each, usual)


def test_a_scenario_follows_the_files_that_it_extends(monkeypatch, tmp_path):
    (tmp_path / "scenario").mkdir()
    for name, text in (("paper", "antennas: 3\ntiers: 3"), ("small", "defaults: [paper, _self_]\ntiers: 1")):
        Path(tmp_path, "scenario", f"{name}.yaml").write_text(text)
    monkeypatch.setattr("unfolded_gamp.io.scenarios.CONFIG_DIR", tmp_path)
    assert ug.load_scenario("small") == ug.Scenario(antennas=3, tiers=1)
