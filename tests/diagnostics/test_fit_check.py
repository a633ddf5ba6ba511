"""The fit check names each kind of fault, and blames neither the model's own draws nor a failing detector."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_gamp as ug
from unfolded_gamp.diagnostics.check import FitCheck
from unfolded_gamp.diagnostics.pursuit import pursue

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")


def gaussian(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)


def cell(seed=0, frames=4, aps=3, length=40, antennas=2, users=200, spread_db=30):
    """A few APs with 5% of the users active, anew in each frame, in noise units."""
    random = np.random.default_rng(seed)
    pilots = gaussian(random, length, users) / np.sqrt(length)
    gains, activity = (
        10 ** random.uniform(0.5, 0.5 + spread_db / 10, (users, aps)),
        random.random((frames, users)) < 0.05,
    )
    x = gaussian(random, frames, users, aps, antennas) * np.sqrt(gains)[..., None] * activity[..., None, None]
    received = np.einsum("ln,tnum->tulm", pilots, x) + gaussian(random, frames, aps, length, antennas)
    return ug.Recording(pilots, received, gains, 1.0, 0.05, 0.05, activity=activity, channels=x)


GOOD = cell()
Y, RMS = GOOD.received, np.sqrt(np.mean(abs(GOOD.received) ** 2))
FAULTS = {
    "gains low": ({"gains": GOOD.gains / 40}, "scale", "1[567] dB too low"),
    "gains high": ({"gains": GOOD.gains * 1e3}, "scale", "(29|30|31) dB too high"),
    "physical gains": ({"gains": GOOD.gains * 1e-12}, "scale", "1(19|20|21) dB too low"),
    "samples large": ({"received": Y * 1e3}, "scale", "too low.*gain_scale_db=(59|60|61) noise_variance=learn"),
    "samples small": ({"received": Y * 1e-6}, "scale", "too high.*gain_scale_db=-1(19|20|21) noise_variance=learn"),
    "counts": ({"received": np.round(Y * 500), "noise_variance": None}, "scale", "5[345] dB too low"),
    "one AP": ({"gains": GOOD.gains * [1, 0.01, 1]}, "scale", "at AP 1, .* (19|20|21) dB too low"),
    "noise high": ({"noise_variance": 100.0}, "noise", "too high.*noise_variance=learn"),
    "noise low": ({"noise_variance": 0.01}, "noise", "too low.*noise_variance=learn"),
    "placeholders": ({"gains": np.ones((200, 3)), "noise_variance": None, "p_active": None}, "gains", "placeholders"),
    "reordered users": ({"gains": GOOD.gains[::-1].copy()}, "gains", "in one order"),
    "conjugated": ({"pilots": GOOD.pilots.conj()}, "pilots", "do not explain the signal.*conj"),
    "other pilots": ({"pilots": cell(1).pilots}, "pilots", "do not explain the signal"),
    "late symbols": ({"received": np.roll(Y, 1, 2)}, "pilots", "timing"),
    "p_active": ({"p_active": 0.002, "p_stay": 0.002}, "activity", "p_active=learn"),
    "DC": ({"received": Y + 0.3 * RMS}, "tone", "a DC offset"),
    "tone": ({"received": Y + 0.3 * RMS * np.exp(-0.4j * np.pi * np.arange(40))[:, None]}, "tone", "at -0.200 cycles"),
    "clipped": ({"received": Y.real.clip(-RMS, RMS) + 1j * Y.imag.clip(-RMS, RMS)}, "clipping", "clipped"),
    "limited": ({"received": Y / np.maximum(abs(Y) / RMS, 1)}, "clipping", "clipped"),
    "1 bit": ({"received": np.sign(Y.real) + 1j * np.sign(Y.imag)}, "clipping", "1 bit"),
}


class MatchedFilter(ug.PlainDetector):
    """A poor detector that gives no channels."""

    def detect(self, problem):
        matched = torch.einsum("ln,tulm->tnum", problem.pilots.conj(), problem.received).abs().square().mean(3)
        return (matched / matched.median(1, keepdim=True).values).mean(2) - 4


def errors(result):
    return result.scores["edr_counts"][0]


@pytest.mark.quick
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named(fault):
    changes, kind, words = FAULTS[fault]
    with pytest.warns(ug.DetectionWarning, match=words):
        result = ug.detect(replace(GOOD, **changes), iterations=15)
    assert result.fit.kinds == [kind] and not result.fit.ok


@pytest.mark.parametrize("fault", ["physical gains", "counts", "noise high", "placeholders", "DC"])
def test_trained_layers_hide_no_fault(fault):
    changes, kind, words = FAULTS[fault]
    with pytest.warns(ug.DetectionWarning, match=words):
        assert ug.detect(replace(GOOD, **changes), "unfolded").fit.kinds == [kind]


@pytest.mark.parametrize("fault", ["DC", "gains low", "conjugated", "reordered users"])
def test_learning_hides_no_fault(fault):
    changes, kind, _ = FAULTS[fault]
    for settings in ({"p_active": "learn"}, {"drift": "learn"}):
        assert ug.detect(replace(GOOD, **changes), **settings).fit.kinds == [kind]


@pytest.mark.parametrize("detector", ["analytic", "unfolded", "vamp", "covariance", MatchedFilter()], ids=str)
def test_the_verdict_does_not_depend_on_the_detector(detector):
    detector = ug.make_detector(detector, iterations=4) if isinstance(detector, str) else detector
    assert ug.detect(GOOD, detector).fit.ok
    for changes, kind, _ in (FAULTS["gains low"], FAULTS["conjugated"]):
        assert ug.detect(replace(GOOD, **changes), detector).fit.kinds == [kind]


@pytest.mark.parametrize(
    ("sizes", "axes", "order"),
    [
        ({"length": 24, "antennas": 24, "frames": 2}, (2, 3), "T,U,M,L"),
        ({"length": 24, "frames": 24, "aps": 1}, (0, 2), "L,U,T,M"),
        ({"antennas": 4}, (0, 3), "M,U,L,T"),
    ],
)
def test_swapped_axes_get_their_line(sizes, axes, order):
    recording = cell(users=120, **sizes)
    (finding,) = ug.detect(replace(recording, received=recording.received.swapaxes(*axes)), iterations=10).fit.findings
    assert f"axes.received=[{order}]" in finding.message


@pytest.mark.parametrize("fault", ["gains low", "samples large", "samples small", "counts"])
def test_the_advice_mends_the_result(fault):
    broken = replace(GOOD, **FAULTS[fault][0])
    before = ug.detect(broken, iterations=15)
    message = before.fit.findings[0].message
    broken = replace(broken, noise_variance=None) if "noise_variance=learn" in message else broken
    for scale in (float(re.search(r"gain_scale_db=(-?\d+)", message)[1]), "learn"):
        after = ug.detect(broken, gain_scale_db=scale)
        assert after.fit.ok and errors(after) <= 1 < errors(before)


def test_wrong_pilots_are_not_learned_away_as_noise():
    recording = ug.simulate("small", 4, seed=3)
    others = ug.simulate("small", 1, seed=4).pilots
    assert ug.detect(replace(recording, pilots=others, p_active=None, noise_variance=None), "vamp").fit.kinds == [
        "pilots"
    ]


def test_a_given_scale_is_the_same_as_scaled_gains():
    found = ug.detect(replace(GOOD, gains=GOOD.gains / 100), gain_scale_db=20, dtype="float64")
    np.testing.assert_allclose(found.llr, ug.detect(GOOD, dtype="float64").llr, rtol=1e-6)


@pytest.mark.parametrize("scale", ["much", float("nan"), True, 1e9, [3]])
def test_a_bad_scale_is_refused(scale):
    with pytest.raises(ug.InputError, match="must be learn, or a number of dB"):
        ug.detect(GOOD, gain_scale_db=scale)


def test_the_figures_are_those_of_their_definitions():
    result = ug.detect(GOOD, dtype="float64")
    x = np.zeros_like(GOOD.channels)
    x[:, result.links[:, 0], result.links[:, 1]] = result.estimates

    def level(values):
        return 10 * np.log10(np.mean(abs(values) ** 2, (2, 3))).mean(0)

    predicted = 1 + 0.05 * np.sum(abs(GOOD.pilots) ** 2, 0) @ GOOD.gains / 40
    figures = result.fit.figures
    np.testing.assert_allclose(figures["power_db"], level(Y) - 10 * np.log10(predicted), atol=1e-6)
    np.testing.assert_allclose(figures["residual_db"], level(Y - np.einsum("ln,tnum->tulm", GOOD.pilots, x)), atol=1e-6)
    np.testing.assert_allclose(figures["active_links"], result.active.sum(1).mean())
    np.testing.assert_allclose(figures["expected_active_links"], 10)
    assert abs(figures["link_energy_db"]).max() < 3 and not figures["clipped_share"].any()


def test_the_pursuit_is_greedy_least_squares():
    pilots, signal = GOOD.pilots[:, :50] / np.linalg.norm(GOOD.pilots[:, :50], axis=0), Y[0, 0]
    picks, _, left = pursue(pilots.astype(np.complex64), signal[None], 5)
    chosen = []
    for step in range(5):
        others = [n for n in range(50) if n not in chosen]
        costs = [np.linalg.lstsq(pilots[:, [*chosen, n]], signal, rcond=None)[1].mean() for n in others]
        chosen.append(others[np.argmin(costs)])
        assert left[0, step + 1] == pytest.approx(min(costs), rel=1e-4)
    assert picks[0].tolist() == chosen


@pytest.mark.parametrize(
    ("scenario", "changes"),
    [
        ("massive", {"users_per_cell": 100, "p_active": 0.3}),
        ("urban", {"pilots": "binary"}),
        ("urban", {"pilots": "reused", "p_active": 0.02}),
        ("urban", {"pilots": "correlated", "antennas": 1}),
        ("urban", {"angular_spread_deg": 3.0, "gain_error_db": 3.0}),
        ("urban", {"angular_spread_deg": 10.0, "known_covariances": True}),
        ("small", {"tiers": 1, "users_per_cell": 20, "p_active": 0.02}),
    ],
)
def test_a_failing_detector_is_not_blamed_on_the_data(scenario, changes):
    for seed in range(3):
        assert ug.detect(ug.simulate(scenario, 4, seed=seed, **changes), "analytic", iterations=2).fit.ok


def test_axes_of_equal_length_are_not_suspect():
    for seed in range(4):
        recording = ug.simulate("small", 7, seed=seed, antennas=7, users_per_cell=30, pilot_length=16)
        assert ug.detect(replace(recording, p_stay=None), "analytic", iterations=1).fit.ok


def test_one_frame_as_l_m_u_with_equal_lengths_is_told_where_l_is():
    recording = cell(frames=1, aps=16, length=16, antennas=16, users=60)
    turned = replace(recording, received=recording.received.transpose(0, 2, 3, 1))
    (finding,) = ug.detect(turned, iterations=10).fit.findings
    assert finding.kind == "axes" and "axes.received=[T,L," in finding.message


def test_aps_exchanged_with_antennas_are_noticed():
    recording = cell(aps=4, antennas=4)
    (finding,) = ug.detect(replace(recording, received=recording.received.swapaxes(1, 3)), iterations=10).fit.findings
    assert "axes.received" in finding.message


def test_static_channels_are_noted_and_frequency_offsets_warned_of():
    static = ug.detect(ug.simulate("urban", 4, channel_memory=1.0, random_phase=True), iterations=25).fit
    assert static.kinds == ["static"] and static.ok
    drifting = ug.simulate("urban", 4, frequency_offset=0.02)
    assert ug.detect(drifting, iterations=25, drift="none").fit.kinds == ["frequency"]


def test_a_stream_warns_once_and_keeps_watching():
    recording = cell(frames=8)
    stream = ug.StreamingDetector(ug.RobustDetector(), ug.Network.build(recording.deployment()))
    for frame in recording.received:
        stream.push(frame)
    stream.flush()
    assert stream.fit.ok and abs(stream.fit.figures["residual_db"]).max() < 3
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            for frame in recording.received[:5]:
                stream.push(frame.conj())
            stream.flush()
    assert len(caught) == 1 and "conjugates" in str(caught[0].message) and stream.fit.kinds == ["pilots"]


@pytest.mark.parametrize("n_frames", [600, None])
def test_a_fault_that_begins_late_is_found(n_frames):
    network = ug.Network.build(GOOD.deployment())
    clipped = FAULTS["clipped"][0]["received"]
    check, result = FitCheck(network, n_frames), ug.RobustDetector()(network, torch.as_tensor(Y)[None])
    for number in range(600):
        check.add_frame((Y if number < 300 else clipped)[number % 4])
        check.add_result(result.of_frames(slice(number % 4, number % 4 + 1)))
        assert number >= 300 or check.fit.ok
    check.finish()
    assert check.fit.kinds == ["clipping"]


def test_missing_data_is_left_out():
    received = Y.copy()
    received[0], received[:, 1], received[2, 0, :, 1] = 0, 0, 0
    fit = ug.detect(replace(GOOD, received=received)).fit
    assert fit.ok and fit.aps.tolist() == [0, 2] and abs(fit.figures["residual_db"]).max() < 3
    assert ug.detect(replace(GOOD, received=received * 100)).fit.kinds == ["scale"]
    assert not ug.detect(replace(GOOD, received=0 * Y)).fit.figures


@pytest.mark.parametrize(
    ("changes", "detector", "advice"),
    [
        ({}, ug.RobustDetector(2), "raise detector.iterations"),
        ({"pilots": abs(GOOD.pilots) + 0j, "channels": None}, ug.RobustDetector(2), "mend that first"),
        (None, ug.AnalyticDetector(), "try detector=robust"),
    ],
)
def test_advice_on_convergence(changes, detector, advice):
    recording = ug.simulate("urban", 4, pilots="binary", tiers=1) if changes is None else replace(GOOD, **changes)
    with pytest.warns(ug.DetectionWarning, match=f"did not converge.*{advice}"):
        ug.detect(recording, detector)


def test_torch_settings_change_no_figure():
    network, frames = ug.Network.build(GOOD.deployment()), torch.as_tensor(Y)
    result = ug.RobustDetector()(network, frames[None])

    def figures():
        check = FitCheck(network)
        for frame in frames:
            check.add_frame(frame)
        check.add_result(result)
        return check.fit.figures

    expected = figures()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"):
            np.testing.assert_equal(figures(), expected)
    finally:
        torch.set_default_dtype(torch.float32)
