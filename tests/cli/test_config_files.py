"""A setting counts the same in a config file and on the command line."""

import copy
import json
import re
import shutil
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from conftest import ROOT

import unfolded_gamp as ug
from unfolded_gamp.cli import composition, launch
from unfolded_gamp.cli.composition import AUTO, Composer, flatten, unresolved
from unfolded_gamp.cli.main import _COMMANDS
from unfolded_gamp.detectors.checkpoints import ENTRY, read_checkpoint

# Where each command hands its settings over to the code that uses them.
USERS = {
    "detect": "run_detection",
    "survey": "survey",
    "simulate": "record",
    "evaluate": "evaluate",
    "train": "train",
    "report": "report",
    "benchmark": "measure",
}
# Keys that do not show there: names and axes serve only a scenario's files.
UNSEEN = dict.fromkeys(("evaluate", "simulate", "benchmark"), frozenset({"names", "axes"}))
FILES = {"input": "in.npz", "output": "out.npz"}


@pytest.fixture
def conf(tmp_path, monkeypatch):
    """A copy of conf/ that the commands read, and a function that merges values into one of its files."""
    folder = shutil.copytree(ROOT / "conf", tmp_path / "conf")
    for module in (composition, launch):
        monkeypatch.setattr(module, "CONFIG_DIR", folder)

    def edit(name, values=(), **choices):
        content = yaml.safe_load((path := folder / f"{name}.yaml").read_text())
        for key, value in dict(values).items():
            group, dot, inner = key.partition(".")
            (content.setdefault(group, {}) if dot else content)[inner or group] = value
        for entry in content.get("defaults", ()):
            if isinstance(entry, dict):
                entry.update({group: choices[group] for group in entry if group in choices})
        path.write_text(yaml.safe_dump(content))

    return edit


@pytest.fixture
def launched(run, monkeypatch):
    """The settings and the invocation that a command line gives to its command."""

    def capture(command, *arguments):
        calls = []
        with monkeypatch.context() as patch:
            patch.setattr(import_module(f"unfolded_gamp.cli.{command}"), "run", lambda *given: calls.append(given))
            run(command, *arguments)
        return calls if "-m" in arguments else calls[0]

    return capture


def described(value):
    if isinstance(value, torch.nn.Module):
        return repr(sorted((name, each) for name, each in vars(value).items() if isinstance(each, int | float | str)))
    if isinstance(value, dict):
        return {key: described(each) for key, each in value.items() if not callable(each) or key == "detector"}
    if isinstance(value, list | tuple):
        return [described(each) for each in value]
    return described(vars(value)) if hasattr(value, "__dataclass_fields__") else repr(value)


class HandedOver(Exception):
    pass


def handed_over(command, settings, invocation):
    """What the command passes on, or the message with which it refuses."""
    try:
        import_module(f"unfolded_gamp.cli.{command}").run(copy.deepcopy(settings), invocation)
    except (HandedOver, ug.InputError) as stop:
        return described(stop.args)
    raise AssertionError(f"{command} no longer calls {USERS[command]}")


def another(key, value):
    if key in FILES:
        return f"other_{FILES[key]}"
    if isinstance(value, bool) or key.endswith(("learn_noise", "cavity")):
        return value is False
    if isinstance(value, int | float):
        return value + 1 if isinstance(value, int) else value / 2 + 0.125
    return ["other"] if isinstance(value, list) else 2 if value is None else "other"


def typed(values):
    return [f"{key}={json.dumps(value, separators=(',', ':'))}" for key, value in values.items()]


def with_value(settings, key, value):
    group, dot, inner = key.partition(".")
    return {**settings, group: {**settings[group], inner: value} if dot else value}


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
@pytest.mark.parametrize("command", _COMMANDS)
def test_every_key_counts_the_same_in_a_file_and_on_the_command_line(command, conf, launched, monkeypatch):
    defaults = dict(flatten(unresolved(Composer(command).load([]))))
    files = {key: name for key, name in FILES.items() if key in defaults}
    base, _ = launched(command, *typed(files))
    changed = {key: another(key, value) for key, value in defaults.items() if not isinstance(value, dict)}
    changed.pop("detector.name", None)  # chosen by its file
    # A real checkpoint, since it is read while the config is composed.
    changed |= {"checkpoint": "paper"} if "checkpoint" in changed else {}

    from_line, by_line = launched(command, *typed(changed))
    conf(command, changed)
    from_file, by_file = launched(command)
    arrived = dict(flatten(from_file))
    assert from_file == from_line and all(arrived[key] in (value, str(value)) for key, value in changed.items())

    def hand_over(*positional, **named):
        raise HandedOver(positional, named | {"command": None})  # which a checkpoint records as it was typed

    monkeypatch.setattr(import_module(f"unfolded_gamp.cli.{command}"), USERS[command], hand_over)
    for invocation in (by_file, by_line):
        invocation.detector_names = cache(invocation.detector_names)  # or it lists the folders for every key
    usual, ignored = handed_over(command, base, by_file), set()
    for key, value in ((key, arrived[key]) for key in changed):
        found = handed_over(command, with_value(base, key, value), by_file)
        assert found == handed_over(command, with_value(base, key, value), by_line), key
        ignored |= {key.partition(".")[0]} if found == usual else set()
    assert ignored == UNSEEN.get(command, set())


@pytest.fixture
def trained(tmp_path):
    """A checkpoint from another scenario, window and fronthaul than the usual ones."""
    content = read_checkpoint("antennas")
    settings = content[ENTRY]["provenance"]["settings"]
    settings["scenario"] |= {"name": "mine", "tiers": 1, "antennas": 3, "sites": None, "encoding": "${seed}"}
    settings["window"] |= {"size": 6, "step": 3}
    settings["fronthaul"] |= {"scheme": "qf", "bits": 6}
    torch.save(content, tmp_path / "mine.ckpt")
    return "checkpoint=mine.ckpt"


def test_a_checkpoint_brings_what_the_user_has_not_set(launched, trained):
    settings, _ = launched("evaluate", trained, "scenario.antennas=4", "window.step=2")
    assert [settings["scenario"][key] for key in ("tiers", "antennas", "encoding")] == [1, 4, "${seed}"]
    assert [settings["window"]["size"], settings["window"]["step"], settings["fronthaul"]["bits"]] == [6, 2, 6]
    jobs = launched("evaluate", "-m", "checkpoint=mine.ckpt,null")
    assert [settings["scenario"]["name"] for settings, _ in jobs] == ["mine", "antennas"]


@pytest.mark.parametrize(
    ("name", "values", "choices", "override"),
    [
        ("evaluate", {}, {"scenario": "small"}, "scenario=small"),
        ("evaluate", {}, {"scenario": "antennas"}, "scenario=antennas"),
        ("evaluate", {}, {"fronthaul": "ideal"}, "fronthaul=ideal"),
        ("evaluate", {"window.size": 4}, {}, "window.size=4"),
        ("window/default", {"size": 8}, {}, "window.size=8"),
    ],
)
def test_a_file_wins_over_the_checkpoint_even_with_the_usual_value(
    conf, launched, trained, name, values, choices, override
):
    brought, expected = launched("evaluate", trained)[0], launched("evaluate", trained, override)[0]
    conf(name, values, **choices)
    assert launched("evaluate", trained)[0] == expected != brought


def test_a_checkpoint_picks_the_detector_only_if_none_is_chosen(conf, launched, refused):
    arguments = ["detect", *typed(FILES), "checkpoint=paper"]
    conf("detector/unfolded", {"iterations": 3})
    assert launched(*arguments)[0]["detector"].items() >= {"name": "unfolded", "iterations": 3}.items()
    expected = refused(*arguments, "detector=robust")
    conf("detect", detector="robust")
    assert refused(*arguments) == expected and "needs detector=unfolded" in expected


def test_an_edited_detector_serves_a_comparison(conf, run):
    conf("detector/analytic", {"iterations": 2, "tolerance": 0})
    conf("evaluate", {"detector.iterations": 5})  # the chosen detector's, as on the command line
    tiny = ["scenario.tiers=1", "scenario.users_per_cell=40", "scenario.pilot_length=12", "state_evolution=false"]
    run("evaluate", *tiny, "trials=2", "detector=robust", "compare=[analytic]", "output_dir=out")
    assert json.loads(Path("out/results.json").read_text())["detectors"]["analytic"]["iterations"] == 2


@pytest.mark.parametrize(
    ("command", "name", "written", "key"),
    [
        ("evaluate", "evaluate", "trails", "trails"),
        ("detect", "common", "names.pilot", "names.pilot"),
        ("detect", "detector/robust", "iteratons", "detector.iteratons"),
        ("detect", "window/default", "sise", "window.sise"),
        ("simulate", "scenario/paper", "antenas", "scenario.antenas"),
        ("train", "train", "training.learning_rat", "training.learning_rat"),
        ("train", "train", "trainer.max_step", "trainer.max_step"),
    ],
)
def test_a_misspelt_key_gets_the_command_lines_message(conf, refused, command, name, written, key):
    expected = refused(command, f"{key}=null")
    conf(name, {written: None})
    assert refused(command) == expected and "did you mean" in expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [("window.size: 6", "on its own line under window:"), ("detector: analytic", "choose it under defaults:")],
)
def test_the_command_lines_spelling_in_a_file_is_explained(conf, refused, line, cause):
    with Path("conf/detect.yaml").open("a") as file:
        file.write(line)
    assert cause in refused("detect", *typed(FILES))


def test_hydras_own_settings_count_in_our_files(conf, launched):
    conf("evaluate", {"hydra.run": {"dir": "here"}})
    assert Path(launched("evaluate")[0]["output_dir"]) == Path("here").resolve()


def test_a_whole_config_from_before_a_setting_existed_still_runs(launched):
    Path("my").mkdir()
    Path("my/old.yaml").write_text(re.sub(r"(?m)^(drift|workers):.*", "", (ROOT / "conf/detect.yaml").read_text()))
    assert launched("detect", "-cd", "my", "-cn", "old", *typed(FILES))[0] == launched("detect", *typed(FILES))[0]


@pytest.mark.parametrize(("start", "encoding"), [("", "utf-8-sig"), ("", "utf-16"), ("---\n", "utf-8"), ("", "cp1252")])
def test_a_config_as_windows_saves_it(launched, refused, start, encoding):
    Path("my/experiment").mkdir(parents=True)
    Path("my/experiment/e.yaml").write_text(f"{start}# @package _global_\noutput: Süd.npz\n", encoding, newline="\r\n")
    arguments = ["simulate", "-cd", "my", "+experiment=e"]
    if encoding == "cp1252":
        assert "e.yaml is in a legacy code page" in refused(*arguments)
    else:
        assert launched(*arguments)[0]["output"] == "Süd.npz"


def test_text_in_lists_and_sweeps(launched):
    settings, _ = launched("evaluate", "compare=[unfolded:~/a b.ckpt, robust@10+true,'x,y']")
    assert settings["compare"] == ["unfolded:~/a b.ckpt", "robust@10+true", "x,y"]
    jobs = launched("detect", "-m", "input='a b.npz',c.npz,\"d,e.npz\",Tom's.npz", "output=o.npz")
    assert [settings["input"] for settings, _ in jobs] == ["a b.npz", "c.npz", "d,e.npz", "Tom's.npz"]
    jobs = launched("evaluate", "-m", "compare=[unfolded:~/a.ckpt,ep],[]")
    assert [settings["compare"] for settings, _ in jobs] == [["unfolded:~/a.ckpt", "ep"], []]


def test_a_glob_takes_each_file_once(launched):
    names = [
        settings["detector"]["name"] for settings, _ in launched("detect", "-m", "detector=glob(*)", *typed(FILES))
    ]
    assert names == sorted(path.stem for path in (ROOT / "conf/detector").glob("*.yaml")) and AUTO["detector"] in names


def test_whole_numbers_may_be_written_as_powers_of_ten(run, refused):
    run("simulate", "scenario.tiers=1", "scenario.users_per_cell=1e1", "frames=2e0", "output=o.npz")
    assert np.load("o.npz")["activity"].shape == (2, 10)
    assert "frames must be a whole number, got 2.5" in refused("simulate", "frames=2.5", "output=o.npz")
