"""The user's own text reaches every setting that takes text, whatever Hydra's grammar makes of it."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from conftest import TINY_OVERRIDES
from omegaconf import OmegaConf

from unfolded_gamp.cli import launch
from unfolded_gamp.cli.composition import Composer, flatten, unresolved
from unfolded_gamp.io.scenarios import CONFIG_DIR

AWKWARD = "Zähler (1), a=b's ${x}.csv"
COMMANDS = sorted(path.stem for path in CONFIG_DIR.glob("*.yaml") if path.stem != "common")
# A setting whose default is text or null must take any text, unless it is declared as one of these.
NUMBER = re.compile(r"(int|float|bool) \| None|typing.Optional\[(int|float|bool)\]|<class '(int|float|bool)'>")


@pytest.fixture
def settings(monkeypatch):
    """What a command would run with."""

    def resolved(command, *overrides):
        found = {}
        monkeypatch.setattr(launch, "_run", lambda settings, _: found.update(settings))
        launch.launch(command, overrides)
        return dict(flatten(found))

    return resolved


@pytest.mark.parametrize("command", COMMANDS)
def test_every_setting_that_holds_text_or_may_do_so_takes_any_text(settings, command):
    chosen = ["study=sweep"] if command == "evaluate" else []
    defaults = flatten(unresolved(Composer(command).compose(chosen)))
    declared = import_module(f"unfolded_gamp.cli.{command}").KEYS
    keys = [key for key, value in defaults if isinstance(value, str | None) and not NUMBER.fullmatch(declared[key])]
    keys = [key for key in keys if key not in ("study", "ranges")]  # groups that are not chosen
    given = settings(command, *chosen, *(f"{key}={AWKWARD}" for key in keys))
    assert {key: given[key] for key in keys} == dict.fromkeys(keys, AWKWARD)


@pytest.mark.parametrize(
    ("override", "value"),
    [
        ("scenario.log_time=[s]", "[s]"),
        ("scenario.log_device=007", "007"),
        ("scenario.log_device=true", "true"),
        ("scenario.log_device=null", None),
        ("survey=1e3", "1e3"),
        ("scenario.p_active=[0.1,2e-1]", [0.1, 0.2]),
        ("scenario.p_active=${scenario.p_stay}", 0.9),
        ("study.values=[null,5,qpsk,März (1).npy]", [None, 5, "qpsk", "März (1).npy"]),
        ("merge=[2024,run (2)]", ["2024", "run (2)"]),
        ("workers=2", 2),
        ("detector.precision=16", 16),
    ],
)
def test_a_value_has_the_type_that_its_setting_declares(settings, override, value):
    assert settings("evaluate", "study=sweep", override)[override.partition("=")[0]] == value


def test_a_log_and_its_headings_are_named_in_any_language(run):
    for name in ("Zähler.csv", "log (1).csv"):
        Path(name).write_text("Zeit (s);Wer? (Nr.)\n0;a\n1;b\n2;a\n", encoding="utf-8")
    cell = ["scenario=cell", "scenario.users_per_cell=2", "scenario.pilot_length=2", "frames=3"]
    headings = ["scenario.log_time=Zeit (s)", "scenario.log_device=Wer? (Nr.)"]
    sweep = ["--multirun", "scenario.traffic=Zähler.csv,log (1).csv", "output=${hydra:job.num}.npz"]
    run("simulate", *cell, *headings, *sweep)
    for job in ("0.npz", "1.npz"):
        assert np.load(job)["activity"].tolist() == [[1, 0], [0, 1], [1, 0]]


def test_the_released_way_to_compose_quotes_text_too():
    config = launch.compose("simulate", [*TINY_OVERRIDES, "scenario.traffic=log (1).csv"])
    assert OmegaConf.select(config, "scenario.traffic") == "log (1).csv"
