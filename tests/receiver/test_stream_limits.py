"""A stream refuses another network's state, and a window that is far too long costs nothing or is refused."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import covered_recording, relative_error

import unfolded_gamp as ug
from unfolded_gamp.system.selectivity import offset_correlation

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
SITE = covered_recording(0)
STEERING = np.exp(1j * np.arange(120).reshape(40, 3, 1) * np.arange(2))
COVARIANCES = SITE.gains[..., None, None] * (np.eye(2) + STEERING[..., None] * STEERING.conj()[..., None, :]) / 2


def stream_on(recording, dtype="float32", **layout):
    network = ug.Network.build(recording.deployment(), dtype, **layout)
    return ug.StreamingDetector(ug.RobustDetector(), network, iterations=3, check_fit=False)


def saved_on(recording):
    stream = stream_on(recording)
    for frame in recording.received[:3]:
        stream.push(frame)
    return stream.state_dict(), stream.push(recording.received[3]).llr


def one_changed(values, factor):
    values = np.array(values)
    values[..., 1] *= factor
    return values


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("pilots", {}, {"pilots": one_changed(SITE.pilots, 1j)}),
        ("pilots", {}, {"pilots": SITE.pilots.conj()}),
        ("gains", {}, {"gains": one_changed(SITE.gains, 1.1)}),
        ("noise_variance", {}, {"noise_variance": one_changed(SITE.noise_variance, 2)}),
        ("p_active", {}, {"p_active": one_changed(SITE.p_active, 0.5)}),
        ("p_stay", {}, {"p_stay": one_changed(SITE.p_stay, 0.9)}),
        ("coverage", {}, {"coverage": SITE.coverage[:, ::-1]}),
        ("covariances", {"covariances": COVARIANCES}, {"covariances": COVARIANCES.conj()}),
        ("drift", *({"pilot_correlation": offset_correlation(each, 24).numpy()} for each in (0.02, 0.05))),
    ],
)
def test_another_network_of_the_same_sizes_is_refused(name, first, second):
    saved, _ = saved_on(replace(SITE, **first))
    with pytest.raises(ug.InputError, match=f"different network: it differs in its {name}"):
        stream_on(replace(SITE, **second)).load_state_dict(saved)


@pytest.mark.parametrize("changes", [{}, {"covariances": COVARIANCES}, {"max_delay": 1}])
def test_the_same_network_is_known_in_another_precision_and_layout(changes):
    recording = replace(SITE, **changes)
    saved, expected = saved_on(recording)
    stream = stream_on(recording, "float64", block_entries=1)
    stream.load_state_dict(saved)
    assert relative_error(stream.push(recording.received[3]).llr, expected) < 1e-3


@pytest.fixture
def few_steps(monkeypatch):
    """Fails where a stream would run on and on."""
    advance, steps = ug.StreamingDetector._advance, []

    def counted(self, arrived):
        steps.append(len(self._depths))
        assert sum(steps) < 2000
        return advance(self, arrived)

    monkeypatch.setattr(ug.StreamingDetector, "_advance", counted)


@pytest.mark.parametrize("traffic", ["markov", "general"])
@pytest.mark.parametrize(("size", "step"), [(20_000, 2), (10**6, 2), (10**6, 10**5)])
@pytest.mark.parametrize("frames", [1, 4])
def test_a_window_longer_than_the_recording_is_that_of_all_its_frames(few_steps, frames, size, step, traffic):
    recording = replace(SITE, received=SITE.received[:frames])
    found, expected = (
        ug.detect(recording, window=window, traffic=traffic).llr
        for window in (ug.Window(size, step, streaming=True), ug.Window(frames, frames, 0, streaming=True))
    )
    assert relative_error(found, expected) < 0.05


@pytest.mark.parametrize("fronthaul", [ug.Fronthaul(), ug.Fronthaul("df", 8, message="evidence")])
def test_a_live_stream_that_ends_within_its_lag_is_flushed_at_once(few_steps, fronthaul):
    network, found = ug.Network.build(SITE.deployment()), []
    for lag in (200, 3):
        stream = ug.StreamingDetector(ug.RobustDetector(), network, lag, 2, fronthaul=fronthaul, check_fit=False)
        assert all(stream.push(frame) is None for frame in torch.tensor(SITE.received[:3]))
        found.append(stream.flush().llr)
    assert relative_error(*found) < 0.05


def test_a_live_window_that_cannot_fit_is_refused():
    with pytest.raises(ug.InputError, match=r"a window of 100,000,001 frames.*GB"):
        ug.StreamingDetector(ug.RobustDetector(), ug.Network.build(SITE.deployment()), lag=10**8, traffic="general")
