"""A traffic model gives way to the signals, and results say when they have used later frames."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from timers import chain, heard, timer_recording, timers

import unfolded_gamp as ug

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
STREAM = ug.Window(streaming=True, segment=0)
CHANGE = 100


def shifted(activity):
    return np.delete(activity, np.s_[CHANGE : CHANGE + 3], 0)


def stopped(activity):
    return activity & (np.arange(len(activity)) < CHANGE)[:, None]


def half_shifted(activity):
    return np.where(np.arange(activity.shape[1]) % 2, shifted(activity), activity[:-3])


@pytest.fixture(scope="module")
def fitted():
    random = np.random.default_rng(0)
    return ug.detect(heard(random, timers(random, 120, 100, periods=[12])), traffic="learn").traffic


@pytest.mark.parametrize(("change", "aps"), [(shifted, 1), (stopped, 1), (half_shifted, 1), (shifted, 6)])
def test_a_stream_falls_back_on_the_chain_at_once(fitted, change, aps):
    random = np.random.default_rng(1)
    recording = heard(random, change(timers(random, CHANGE + 15, 100, periods=[12])), aps=aps, length=24)
    of_model, of_chain = (
        (ug.detect(recording, traffic=each, window=STREAM).active != recording.activity).sum(1)
        for each in (fitted, "markov")
    )
    assert of_model[30:CHANGE].sum() < 0.5 * of_chain[30:CHANGE].sum()
    assert of_model[CHANGE:].sum() <= 1.2 * of_chain[CHANGE:].sum() + 6


def test_trust_equals_enumeration():
    from unfolded_gamp.model.activity import trust

    gained = torch.tensor([[2.0, 3.0], [1.0, 4.0], [-9.0, -1.0], [0.5, -3.0]], dtype=torch.float64)
    paths = np.array(list(itertools.product((0, 1), repeat=4)))
    prior = np.where(np.diff(paths), 1e-3, 1 - 1e-3).prod(1)
    for frame, user in itertools.product(range(4), range(2)):
        others = gained.numpy().copy()
        others[frame, user] = 0
        weights = prior * np.exp(paths @ others.sum(1))
        expected = np.log(weights @ paths[:, frame] / (weights @ (1 - paths[:, frame])))
        assert trust.trust_from_others(gained)[frame, user].item() == pytest.approx(expected)


class Always(ug.TrafficModel):
    def predict(self, past):
        return torch.tensor(3.0)


@pytest.mark.parametrize("window", [ug.Window(), STREAM])
@pytest.mark.parametrize("traffic", ["general", Always()])
def test_a_model_declares_nobody_in_frames_of_zeros(traffic, window):
    recording = timer_recording(frames=64)
    recording.received[50:56] = 0
    result = ug.detect(recording, traffic=traffic, window=window, threshold=-5.0)
    assert not result.active[50:56].any() and result.active[56].any()
    np.testing.assert_allclose(result.llr[50:56], np.log(recording.p_active / (1 - recording.p_active)), rtol=1e-5)


@pytest.mark.parametrize("window", [ug.Window(), STREAM])
@pytest.mark.parametrize("fronthaul", [ug.Fronthaul(), ug.Fronthaul("df", 6)])
def test_the_chain_declares_nobody_whose_aps_are_silent(window, fronthaul):
    random = np.random.default_rng(0)
    recording = heard(random, chain(random, 8, 60, p_stay=0.97), 0.97, aps=2)
    first_only = np.arange(60) % 2 == 0
    recording = replace(recording, coverage=np.stack([np.ones(60, bool), ~first_only], 1))
    recording.received[4, 0] = 0
    result = ug.detect(recording, window=window, fronthaul=fronthaul)
    assert (result.llr[4, first_only] > 0).any()  # the chain bridges the gap
    assert not result.active[4, first_only].any() and result.active[4, ~first_only].any()


@pytest.mark.parametrize(
    ("overrides", "all_frames", "later_frames", "printed"),
    [
        ("traffic=general", False, False, "mean latency 1.5 frames\n"),
        ("traffic=learn", True, True, "using all frames"),
        ("p_stay=learn", False, True, "later frames were used to learn p_stay"),
    ],
)
def test_a_stream_says_whether_it_used_later_frames(run, overrides, all_frames, later_frames, printed):
    ug.save_recording("in.npz", timer_recording(frames=11, users=30))
    assert printed in run("detect", "input=in.npz", "output=o.npz", "window.streaming=true", overrides).out
    stored = np.load("o.npz")
    assert (stored["uses_all_frames"], stored["uses_later_frames"]) == (all_frames, later_frames)
    assert stored["mean_latency"] == (5 if all_frames else 1.5)


def test_a_failed_write_of_the_model_is_one_line_and_keeps_the_detection(run_script, tmp_path):
    ug.save_recording(tmp_path / "in.npz", timer_recording(frames=6, users=20))
    (tmp_path / "site.pt").write_text("earlier")
    script = """
import resource
from unfolded_gamp.cli.main import main
resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
main("detect input=in.npz output=o.npz traffic=learn traffic_output=site.pt workers=1".split())
"""
    _, err = run_script(script, status=2, threads="1")
    assert "site.pt: File too large" in err.splitlines()[-1] and "Traceback" not in err
    assert (tmp_path / "site.pt").read_text() == "earlier" and np.load(tmp_path / "o.npz")["llr"].shape == (6, 20)
