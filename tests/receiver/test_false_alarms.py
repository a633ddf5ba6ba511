"""A target false-alarm rate is met under traffic models, gain errors and a user's own parts."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from own_parts import Blanking, Gaussian, Sticky

import unfolded_gamp as ug
from unfolded_gamp.model.output.clipping import Clipping
from unfolded_gamp.model.output.impulses import Impulses
from unfolded_gamp.receiver import bootstrap
from unfolded_gamp.receiver.bootstrap import _spread
from unfolded_gamp.receiver.false_alarms import FalseAlarms, count_false_alarms

CELL = {"tiers": 1, "users_per_cell": 300, "pilot_length": 30, "antennas": 2, "p_active": 0.06}
RATE = 0.02
QUICK = {"detector": {"name": "robust", "iterations": 12}, "workers": 1, "device": "cpu"}

# With so few iterations some windows do not settle, and some of the models here are wrong on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.errors.DetectionWarning")


def simulate(frames=48, **scenario):
    return ug.simulate("small", frames, seed=1, device="cpu", **CELL | scenario)


def detect(recording, **options):
    return ug.detect(recording, false_alarm=RATE, **QUICK, **options)


def reached(result):
    return result.scores["false_alarm_rate"] / RATE


class Boastful(ug.TrafficModel):
    """Its posteriors alone would expect far too few inactive users among those with a high LLR."""

    def predict(self, past):
        return torch.full((len(past.users),), -0.5)


class Steady(ug.Denoiser):
    """Every antenna's power stays near the gain, as with a Rician factor of 10."""

    def forward(self, r, tau, gain):
        scattered, direct, tau = gain[..., None] / 11, (gain[..., None] * 10 / 11).sqrt(), tau[..., None]
        size, shrinkage = r.abs().clamp(min=1e-12), scattered / (scattered + tau)
        concentration = 2 * direct * size / (scattered + tau)
        bessel = torch.special.i0e(concentration)
        aligned = torch.special.i1e(concentration) / bessel
        misfit = (size - direct).square() / (scattered + tau)
        evidence = size.square() / tau - misfit + bessel.log() - (scattered / tau).log1p()
        pulled = (1 - shrinkage) * direct
        variance = shrinkage * tau + pulled.square() * (1 - aligned.square()).clamp(min=0)
        return evidence.sum(-1), shrinkage * r + pulled * aligned * r / size, variance.mean(-1)


@pytest.mark.parametrize(
    ("traffic", "options"),
    [
        ("periodic", {"traffic": "general"}),
        ("alarms", {"traffic": "general"}),
        ("markov", {"traffic": Sticky(), "window": {"streaming": True, "size": 2, "offset": 0}}),
    ],
)
def test_it_is_met_with_a_traffic_model(traffic, options):
    result = detect(simulate(traffic=traffic), **options)
    assert reached(result) == pytest.approx(1, rel=0.3)


def test_it_is_met_where_the_posteriors_are_wrong():
    assert reached(detect(simulate(), traffic=Boastful())) == pytest.approx(1, rel=0.3)


def test_it_is_met_with_gain_errors():
    recording = simulate(gain_error_db=6.0)
    learned = detect(recording, gain_errors="learn")
    assert learned.gain_prior is not None and reached(learned) == pytest.approx(1, rel=0.3)
    assert detect(recording, prior=learned.gain_prior).threshold_shift == learned.threshold_shift


def test_a_prior_that_cannot_be_sampled_is_replayed_with_the_recordings_own_fading():
    assert reached(detect(simulate(rician_k=10.0, p_active=0.08), prior=Steady())) == pytest.approx(1, rel=0.3)


def test_it_is_met_with_an_own_output_channel():
    detector = ug.RobustDetector(12)
    detector.model.output = Blanking()
    result = ug.detect(simulate(), detector, false_alarm=RATE, workers=1, device="cpu")
    assert result.uses_later_frames and reached(result) == pytest.approx(1, rel=0.3)
    assert "impulses" not in result.fit.kinds


def test_a_stream_says_that_its_threshold_used_later_frames():
    recording, streamed = simulate(12), {"window": {"streaming": True}, "drift": "none", **QUICK}
    own = ug.detect(recording, traffic=Sticky(), false_alarm=0.1, **streamed)
    assert own.uses_later_frames and not own.uses_all_frames
    again = ug.detect(recording, traffic=Sticky(), threshold=own.threshold_shift, **streamed)
    assert not again.uses_later_frames and np.array_equal(again.active, own.active)
    assert not ug.detect(recording, false_alarm=0.1, drift="none", **QUICK).uses_later_frames


def test_the_truth_and_the_batches_do_not_change_the_threshold():
    recording = simulate(6)
    shift = detect(recording, prior=Gaussian()).threshold_shift
    unlabelled = replace(recording, activity=None, link_channels=None)
    assert detect(unlabelled, prior=Gaussian(), batch_size=2).threshold_shift == pytest.approx(shift, abs=0.02)


def test_a_recording_without_any_signal_still_gets_a_threshold_that_can_be_used():
    recording = simulate(4)
    silent = replace(recording, received=np.zeros_like(recording.received))
    assert abs(ug.detect(silent, traffic=Sticky(), false_alarm=0.2, **QUICK).threshold_shift) < 30


def test_the_replayed_stretches_cover_a_long_recording():
    assert _spread(1000, 100, trials=3) == [0, 450, 900]
    assert len(_spread(10**6, 100, trials=500)) == 8 and _spread(50, 50, trials=9) == [0]


def test_the_histogram_agrees_with_sorting():
    llr = 5 * torch.randn(2, 10, 500, generator=torch.Generator().manual_seed(0)) - 4
    inactive, heard = (torch.arange(500) % each > 0 for each in (5, 7))
    flags = torch.ones(2, dtype=torch.bool)
    part = ug.Detection(llr, torch.ones(2, 10, 1), llr, llr, flags, flags, flags, heard=heard.expand_as(llr))
    alarms = FalseAlarms()
    alarms.add(part, inactive.expand_as(llr))
    for rate in (0.5, 0.01):
        shift = alarms.shift_for(rate)
        share = ((llr - 1 > shift) & heard)[..., inactive].double().mean()
        assert alarms.rate_at(shift) == pytest.approx(share) and 0.97 * rate < share <= rate


def test_an_evaluation_meets_it_with_a_traffic_model():
    scenario = ug.load_scenario("small", **CELL, traffic="periodic")
    settings = {"trials": 2, "trials_per_deployment": 1, "frames": 24, "compare": [], "say": lambda line: None}
    results = ug.evaluate(scenario, false_alarm=RATE, traffic="general", **settings, **QUICK)
    assert results["detectors"]["robust"]["false_alarm_rate"] == pytest.approx(RATE, rel=0.3)


def test_a_wrong_rate_is_refused_before_anything_is_read():
    with pytest.raises(ug.InputError, match="strictly between 0 and 1"):
        ug.detect("missing.npz", traffic="learn", false_alarm=1.5)


@pytest.mark.parametrize(
    ("scenario", "output"),
    [
        ({"impulse_rate": 0.1, "impulse_db": 25.0, "impulses_shared": True}, Impulses([0, 25], [9, 1], shared=True)),
        ({"clip_level": 0.8, "shortest_pilot": 20}, Clipping()),
    ],
)
def test_the_replay_has_the_models_output_and_the_recordings_missing_symbols(scenario, output, monkeypatch):
    recording = ug.simulate("cell", 24, users_per_cell=150, pilot_length=30, antennas=2, snr_db=0.0, **scenario)
    replayed = []

    def spy(receiver, network, draw, **options):
        replayed.extend(each.received.numpy() for each in draw(0))
        return count_false_alarms(receiver, network, draw, **options)

    monkeypatch.setattr(bootstrap, "count_false_alarms", spy)
    result = ug.detect(
        recording, false_alarm=0.05, **QUICK | {"detector": {"name": "robust", "model": ug.Model(output=output)}}
    )
    assert result.scores["false_alarm_rate"] == pytest.approx(0.05, rel=0.35)
    np.testing.assert_array_equal(np.stack(replayed) == 0, recording.received == 0)
    theirs, ours = (np.quantile(np.abs(np.real(each)), 0.99) for each in (recording.received, np.stack(replayed)))
    assert ours == pytest.approx(theirs, rel=0.25)
