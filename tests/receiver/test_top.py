"""top=K: each frame's K highest scores are active."""

from dataclasses import replace

import numpy as np
import pytest

import unfolded_gamp as ug


@pytest.fixture(scope="module")
def cell():
    return ug.simulate("cell", frames=6, users_per_cell=40, pilot_length=12, antennas=2, device="cpu")


@pytest.mark.parametrize("settings", [{}, {"window": {"streaming": True}}, {"detector": "covariance"}], ids=str)
def test_the_highest_scores_are_active_and_nothing_else_changes(cell, settings):
    plain, found = ug.detect(cell, **settings), ug.detect(cell, top=30, **settings)
    np.testing.assert_array_equal(found.llr, plain.llr)
    # Of `covariance`'s scores, most tie at zero power.
    assert (found.active.sum(1) == 30).all()
    for scores, active in zip(found.llr, found.active, strict=True):
        assert scores[active].min() >= scores[~active].max()
    assert found.scores["false_alarm_rate_counts"][0] == (found.active & ~cell.activity).sum()
    assert found.scores["equal_error_rate"] == plain.scores["equal_error_rate"]


def test_known_takes_each_frames_true_number(cell):
    found = ug.detect(cell, top="known")
    assert len(set(cell.activity.sum(1))) > 1
    np.testing.assert_array_equal(found.active.sum(1), cell.activity.sum(1))


def test_a_frame_without_a_signal_stays_empty(cell):
    received = cell.received.copy()
    received[2] = 0
    with pytest.warns(ug.DetectionWarning, match="all zero"):
        found = ug.detect(replace(cell, received=received), top=3)
    assert found.active.sum(1).tolist() == [3, 3, 0, 3, 3, 3]


def test_the_command_writes_them(run, cell, tmp_path):
    ug.save_recording(tmp_path / "in.npz", cell)
    printed = run("detect", "input=in.npz", "output=[o.npz,o.csv]", "top=4").out
    assert "highest scores, 4" in printed and "Equal error rate" in printed
    assert (np.load("o.npz")["active"].sum(1) == 4).all()
    assert len((tmp_path / "o.csv").read_text().splitlines()) == 1 + 6 * 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"top": 0}, "from 1 on"),
        ({"top": True}, "from 1 on"),
        ({"top": "all"}, "or known"),
        ({"top": 2.5}, "whole number"),
        ({"top": 41}, "40 users"),
        ({"top": 3, "threshold": 1.0}, "top or threshold"),
        ({"top": 3, "false_alarm": 0.1}, "top or false_alarm"),
        ({"top": "known"}, "needs the recording's activity"),
    ],
)
def test_what_has_no_meaning_is_refused(cell, settings, message):
    with pytest.raises(ug.InputError, match=message):
        ug.detect(replace(cell, activity=None), **settings)
