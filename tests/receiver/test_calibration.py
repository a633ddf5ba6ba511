"""A target false-alarm rate is met with no more trials than it needs, and its threshold is reused."""

import json
import os
from dataclasses import replace
from pathlib import Path

import pytest

import unfolded_gamp as ug
from unfolded_gamp.receiver.calibration import ValidationSet
from unfolded_gamp.receiver.receiver import Receiver

RECORDING = ug.simulate("small", 4, tiers=1, pilot_length=24, device="cpu")
RECEIVER = Receiver(ug.RobustDetector(8), workers=1)


def validation(recording=RECORDING, seed=0):
    deployment = recording.deployment()
    return ValidationSet(ug.Simulator(ug.Scenario(), seed), deployment, ug.Network.build(deployment))


def entries():
    return sorted(Path(os.environ["UNFOLDED_GAMP_CACHE"]).rglob("*.json"))


@pytest.fixture
def drawn(monkeypatch):
    """The numbers of the trials that are simulated."""
    numbers, original = [], ug.Simulator.trials

    def trials(self, deployment, split, trials, frames):
        numbers.extend(trials)
        return original(self, deployment, split, trials, frames)

    monkeypatch.setattr(ug.Simulator, "trials", trials)
    return numbers


@pytest.mark.parametrize("rate", [0.02, 0.004])
def test_a_target_false_alarm_rate_is_met(rate):
    result = ug.detect(ug.simulate("small", 40, device="cpu"), false_alarm=rate)
    assert result.scores["false_alarm_rate"] == pytest.approx(rate, rel=0.3)


def test_it_stops_once_the_rate_is_known_and_then_reuses_the_threshold(drawn):
    draws = validation()
    shift = draws.false_alarm_threshold(replace(RECEIVER, batch_size=4), 0.05)
    assert 5 < len(drawn) < 40
    drawn.clear()
    assert validation().false_alarm_threshold(RECEIVER, 0.05) == shift and drawn == [0]
    others = [margin[~active] for margin, active in validation(seed=1).margins(RECEIVER, 200)]
    assert sum((each > shift).sum() for each in others) / sum(map(len, others)) == pytest.approx(0.05, rel=0.3)


def test_workers_and_batches_do_not_change_the_threshold():
    shifts = []
    for changes in ({}, {"workers": 2, "batch_size": 3}):
        shifts.append(validation().false_alarm_threshold(replace(RECEIVER, **changes), 0.05))
        entries()[0].unlink()
    assert shifts[0] == pytest.approx(shifts[1], abs=1e-3)


def test_whatever_changes_the_threshold_changes_its_key():
    class Bolder(ug.RobustDetector):
        def forward(self, *arguments, **options):
            result = super().forward(*arguments, **options)
            return replace(result, llr=result.llr + 1)

    cases = [(validation(), RECEIVER, 0.2), (validation(), RECEIVER, 0.3), (validation(seed=1), RECEIVER, 0.2)]
    for changes in ({"p_stay": 0.8}, {"gains": 1.1 * RECORDING.gains}, {"max_delay": 1}):
        cases.append((validation(replace(RECORDING, **changes)), RECEIVER, 0.2))
    for changes in ({"detector": Bolder(8)}, {"detector": ug.RobustDetector(9)}, {"window": ug.Window(offset=2)}):
        cases.append((validation(), replace(RECEIVER, **changes), 0.2))
    for draws, receiver, rate in cases:
        draws.false_alarm_threshold(receiver, rate)
    assert len(entries()) == len(cases)


def test_a_damaged_or_unwritable_cache_is_harmless(monkeypatch):
    shift = validation().false_alarm_threshold(RECEIVER, 0.2)
    (path,) = entries()
    altered = json.dumps([[7.0, 0.2], json.loads(path.read_text())[1]]).encode()
    for content in (b"", b"\xff\x00", b"null", b"[[1], 2]", altered):
        path.write_bytes(content)
        assert validation().false_alarm_threshold(RECEIVER, 0.2) == shift
    monkeypatch.setenv("UNFOLDED_GAMP_CACHE", str(path))  # a file, where a folder is needed
    assert validation().false_alarm_threshold(RECEIVER, 0.2) == shift
