from dataclasses import replace

import pytest

import unfolded_gamp as ug
from unfolded_gamp.benchmark import reliability
from unfolded_gamp.receiver.receiver import Receiver

ONE_CELL = ug.Simulator(ug.load_scenario("small", tiers=1, pilot_length=30))


def test_intervals_of_real_detections_hold_the_rate():
    receiver = Receiver(ug.RobustDetector(10))
    for shares in reliability.recording_coverage(ONE_CELL, receiver, 600, [4, 16]).values():
        assert min(shares) >= 0.92
    assert min(reliability.trial_coverage(ONE_CELL, receiver, 40)) >= 0.92


def test_warnings_are_counted():
    wrong = replace(ONE_CELL, scenario=replace(ONE_CELL.scenario, gain_error_db=40.0))
    with (
        pytest.warns(ug.DetectionWarning, match="the residual is .* above the noise"),
        pytest.warns(ug.DetectionWarning, match="did not converge"),
    ):
        tallies = [reliability.false_warnings([simulator], "vamp", 4, 3) for simulator in (ONE_CELL, wrong)]
    assert [(tally.recordings, tally.warned > 0) for tally in tallies] == [(3, False), (3, True)]
    assert {simulator.scenario.antennas for simulator in reliability.stability_grid(0)} >= {1, 16}


def test_small_recordings_that_follow_the_model_get_no_warning():
    tally = reliability.false_warnings_when_small(range(8), "robust")
    assert (tally.recordings, tally.warned) == (8, 0)
