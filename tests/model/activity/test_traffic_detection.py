"""Traffic models in `detect` and in streams."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import relative_error
from timers import chain, errors, heard, timer_recording

import unfolded_gamp as ug

pytestmark = pytest.mark.filterwarnings("ignore:(the activity is far from|the checkpoint is far outside)")
STREAM = ug.Window(streaming=True)


class Schedule(ug.TrafficModel):
    def predict(self, past):
        return torch.where((past.frame + past.users.numbers) % 10 == 0, 2.0, -6.0)


@pytest.mark.parametrize("name", ["robust", "unfolded", "ep"])
@pytest.mark.parametrize("aps", [1, 3])
def test_the_shipped_model_halves_the_errors_on_timers(name, aps):
    recording = timer_recording(aps=aps)
    assert errors(recording, name, traffic="general") < 0.5 * errors(recording, name)


@pytest.mark.parametrize("name", ["robust", "unfolded"])
def test_a_stream_gains_from_the_past_alone(name):
    recording = timer_recording(frames=120)
    assert errors(recording, name, traffic="general", window=STREAM) < 0.75 * errors(recording, name, window=STREAM)


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
@pytest.mark.parametrize("window", [ug.Window(), STREAM])
@pytest.mark.parametrize("changes", [{"frequency_offset": 0.2}, {"max_delay": 1}])
def test_it_works_with_drift_and_late_devices(changes, window):
    sizes = {"users_per_cell": 80, "pilot_length": 24, "antennas": 2, "snr_db": 0}
    recording = ug.simulate("cell", frames=80, traffic="periodic", **sizes, **changes)
    options = {**changes, "window": window}
    assert errors(recording, traffic="general", **options) < 0.8 * errors(recording, **options)


def test_it_works_with_a_survey_and_a_quantiser():
    recording = timer_recording()
    options = {"survey": ug.survey(recording), "fronthaul": ug.Fronthaul("qf", 5)}
    assert errors(recording, traffic="general", **options) < 0.6 * errors(recording, **options)


def test_results_depend_on_neither_workers_nor_batches_nor_torchs_settings(monkeypatch):
    monkeypatch.setattr("unfolded_gamp.model.activity.neural._WORTH_SHARING", 0)
    recording = timer_recording(frames=40, aps=2)
    expected = ug.detect(recording, traffic="general", workers=1, dtype="float64").llr
    torch.set_default_dtype(torch.float64)
    try:
        found = ug.detect(recording, traffic="general", workers=3, batch_size=5, dtype="float64").llr
    finally:
        torch.set_default_dtype(torch.float32)
    assert relative_error(found, expected) < 1e-4


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("window", [ug.Window(), ug.Window(streaming=True, segment=0)])
@pytest.mark.parametrize(("frames", "users"), [(1, 300), (5, 300), (60, 100)])
@pytest.mark.parametrize("p_stay", [0.1, 0.9])
def test_it_is_no_worse_than_the_chain_on_the_chains_traffic(p_stay, frames, users, window):
    random = np.random.default_rng(0)
    recording = heard(random, chain(random, frames, users, p_stay=p_stay), p_stay, length=users // 5)
    assert errors(recording, traffic="general", window=window) <= 1.05 * errors(recording, window=window) + 3


@pytest.mark.parametrize("window", [ug.Window(), STREAM, ug.Window(5, 3, 0, streaming=True)])
def test_a_known_schedule_is_the_prior_whatever_chain_is_stated(window):
    random, due = np.random.default_rng(0), (np.arange(13)[:, None] + np.arange(80)) % 10 == 0
    recording = heard(random, due & (random.random(due.shape) < 0.88), p_stay=0.9)
    result = ug.detect(recording, traffic=Schedule(), window=window, dtype="float64")
    network, prior = ug.Network.build(recording.deployment(), "float64"), torch.tensor(np.where(due, 2.0, -6.0))
    expected = ug.RobustDetector()(network, recording.received[:, None], prior=prior).llr[:, 0]
    assert relative_error(torch.tensor(result.llr).sigmoid(), expected.sigmoid()) < 0.02
    assert result.uses_all_frames == (not window.streaming)


def test_the_chain_as_a_part_streams_as_the_layers_own_chain():
    random = np.random.default_rng(0)
    recording, window = heard(random, chain(random, 12, 80), 0.9), ug.Window(streaming=True, segment=0)
    own, part = (ug.detect(recording, traffic=each, window=window).llr for each in ("markov", ug.MarkovTraffic()))
    assert relative_error(part, own) < 1e-3


def pushed(stream, frames):
    return [result.llr for result in map(stream.push, frames) if result is not None]


@pytest.mark.parametrize(("lag", "step"), [(0, 1), (2, 3)])
def test_later_frames_change_no_earlier_decision(lag, step):
    recording, window = timer_recording(frames=36), ug.Window(lag + step, step, 0, streaming=True)
    changed = replace(recording, received=np.concatenate([recording.received[:24], recording.received[:12]]))
    first, second = (ug.detect(each, traffic="general", window=window).llr for each in (recording, changed))
    np.testing.assert_array_equal(first[: 24 - lag], second[: 24 - lag])
    assert not np.allclose(first[24 - lag], second[24 - lag])


def test_a_saved_stream_holds_the_models_state(tmp_path):
    recording = timer_recording(frames=40)
    network = ug.Network.build(recording.deployment())
    stream, later, plain = (
        ug.StreamingDetector(ug.RobustDetector(), network, step=2, check_fit=False, traffic=traffic)
        for traffic in ("general", "general", "markov")
    )
    pushed(stream, recording.received[:31])
    torch.save(stream.state_dict(), tmp_path / "stream.pt")
    saved = torch.load(tmp_path / "stream.pt", weights_only=True)
    later.load_state_dict(saved)
    torch.testing.assert_close(*(pushed(each, recording.received[31:]) for each in (later, stream)), rtol=0, atol=0)
    for wrong, state in ((plain, saved), (later, plain.state_dict())):
        with pytest.raises(ug.InputError, match="different traffic model"):
            wrong.load_state_dict(state)


def test_parallel_streams_have_their_own_memories():
    first = timer_recording(frames=24)
    network, frames = ug.Network.build(first.deployment(), "float64"), torch.tensor(first.received)

    def streamed(received):
        stream = ug.StreamingDetector(ug.RobustDetector(), network, check_fit=False, traffic="general")
        return torch.cat(pushed(stream, received), 1)

    assert relative_error(streamed(torch.stack([frames.flip(0), frames], 1))[1], streamed(frames)[0]) < 1e-4


def test_a_fitted_model_is_saved_for_later_runs_and_streams(run):
    recording = timer_recording()
    ug.save_recording("in.npz", replace(recording, activity=None))
    printed = run("detect", "input=in.npz", "output=first.npz", "traffic=learn", "traffic_output=site.pt").out
    assert "using all frames" in printed and "mean latency" not in printed and "traffic=site.pt" in printed
    first, again = np.load("first.npz"), ug.detect(recording, traffic="site.pt")
    assert first["uses_all_frames"] and first["mean_latency"] == 47.5
    assert relative_error(again.llr, first["llr"]) < 1e-4
    assert again.traffic.describe() != ug.load_traffic().describe()
    assert (again.active != recording.activity).sum() <= errors(recording, traffic="general") + 2
    assert (
        "mean latency 1.5"
        in run("detect", "input=in.npz", "output=o.npz", "traffic=site.pt", "window.streaming=true").out
    )


def test_the_fit_check_advises_it_on_timers_and_not_on_a_chain():
    with pytest.warns(ug.DetectionWarning, match="far from a Markov chain.*traffic=learn"):
        assert ug.detect(timer_recording()).fit.kinds == ["traffic"]
    assert ug.detect(timer_recording(), traffic="general").fit.ok
    for seed, p_stay in enumerate((0.1, 0.6, 0.95)):
        random = np.random.default_rng(seed)
        assert ug.detect(heard(random, chain(random, 96, 80, p_stay=p_stay), p_stay)).fit.ok


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("traffic=general detector=analytic", "robust, unfolded and ep do"),
        ("traffic=learn detector=vamp", "robust, unfolded and ep do"),
        ("traffic=general fronthaul=df", "each AP detects alone"),
        ("traffic=general window.streaming=true window.segment=8", "whole past"),
        ("traffic=general traffic_output=a.pt", "needs traffic=learn"),
        ("traffic=learn traffic_output=a.txt", ".pt"),
        ("traffic=periodic", "neither a file nor one of"),
        ("traffic=3", "traffic must be"),
        ("traffic=in.npz", "not a saved traffic model"),
    ],
)
def test_what_cannot_be_combined_is_refused(refused, recording_file, overrides, message):
    assert message in refused("detect", "input=in.npz", "output=out.npz", *overrides.split())


@pytest.mark.parametrize(("answer", "message"), [(torch.zeros(3), "of shape"), (torch.tensor(torch.nan), "NaN")])
def test_a_users_model_that_answers_wrongly_is_named(answer, message):
    class Broken(ug.TrafficModel):
        def predict(self, past):
            return answer

    with pytest.raises(ug.InputError, match=f"Broken gave.*{message}"):
        ug.detect(timer_recording(frames=8), traffic=Broken())


def test_the_shipped_model_finds_the_groups_that_answer_one_alarm():
    random = np.random.default_rng(0)
    alarmed = (random.random((128, 8)) < 0.12)[:, random.integers(8, size=120)]
    recording = heard(random, random.random(alarmed.shape) < np.where(alarmed, 0.8, 0.01), length=24)
    assert errors(recording, traffic="general") < 0.85 * errors(recording)
