"""``model=learn`` beside a stream."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import shared_file
from test_site_learning import CELL, errors, frames_of, halves, learned, real_site

import unfolded_gamp as ug

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
LIVE = ug.Window(streaming=True)


def open_stream(recording, name="unfolded", **options):
    return ug.StreamingDetector(ug.make_detector(name), ug.Network.build(recording.deployment()), **options)


def pushed(stream, frames, flush=True):
    """The LLRs, [decided, N]."""
    parts = [stream.push(frame) for frame in frames] + ([stream.flush()] if flush else [])
    return torch.cat([part.llr[0] for part in parts if part is not None]).numpy()


def saved(stream):
    file = io.BytesIO()
    torch.save(stream.state_dict(), file)
    return file.getvalue()


def test_a_stream_learns_the_site_as_it_goes():
    first, new = real_site()
    stream, frames = open_stream(first, model="learn"), np.concatenate([first.received, new.received])
    wrong, plain = (((pushed(each, frames) > 0)[80:] != new.activity).sum() for each in (stream, open_stream(first)))
    assert 2.5 * wrong < plain and stream.fit.ok
    assert stream.site.kept == ["gains", "covariances", "steady part"] and stream.site.n_frames == 160


def test_detect_gives_what_a_stream_gives_and_saves_its_model(tmp_path):
    first, new = real_site()
    result = ug.detect(first, "unfolded", model="learn", window=LIVE, model_output=tmp_path / "site.npz")
    np.testing.assert_allclose(result.llr, pushed(open_stream(first, model="learn", step=2), first.received), atol=1e-3)
    assert not result.uses_later_frames and not result.uses_all_frames and result.mean_latency == 1.5
    assert 2 * errors(ug.detect(new, model=tmp_path / "site.npz")) < errors(ug.detect(new))


def test_no_decision_depends_on_frames_beyond_its_latency_even_where_nothing_is_stated():
    recording = frames_of(halves(steady_share=0.9, frequency_offset=0.2, snr_db=8.0, pilot_length=32)[0], slice(44))
    recording = replace(recording, gains=None, coverage=None, noise_variance=None, p_active=None, p_stay=None)
    louder = replace(recording, received=recording.received * np.float32([1] * 36 + [30] * 8)[:, None, None, None])
    own, other = (ug.detect(each, model="learn", window=LIVE) for each in (recording, louder))
    np.testing.assert_array_equal(own.llr[:35], other.llr[:35])
    assert {"noise", "drift", "activity"} <= set(own.site.kept) and errors(own) < 0.2 * recording.activity.sum()


@pytest.mark.parametrize(
    ("departures", "kept"),
    [
        ({"steady_share": 0.95, "gain_error_db": 4.0, "snr_db": 3.0}, "steady part"),
        ({"frequency_offset": 0.3, "snr_db": 10.0, "pilot_length": 32}, "drift"),
        ({"impulse_rate": 0.1, "impulse_db": 25.0, "clip_level": 2.0}, "output"),
    ],
)
def test_a_saved_stream_goes_on_exactly(departures, kept):
    recording = halves(**departures)[0]
    stream, states, decided = open_stream(recording, model="learn", step=2), {}, []
    for number, frame in enumerate(recording.received[:70]):
        if number in (0, 7, 33, 58):
            states[number] = saved(stream), len(decided)
        if (part := stream.push(frame)) is not None:
            decided += list(part.llr[0].numpy())
    assert kept in stream.site.kept
    for number, (state, done) in states.items():
        again = open_stream(recording, model="learn", step=2)
        again.load_state_dict(torch.load(io.BytesIO(state), weights_only=True))
        later = pushed(again, recording.received[number : number + 12], flush=False)
        np.testing.assert_array_equal(later, decided[done : done + len(later)])


def test_its_state_does_not_grow():
    first, new = real_site()
    stream = open_stream(first, model="learn")
    pushed(stream, first.received[:60], flush=False)
    early = len(saved(stream))
    pushed(stream, [*first.received[60:], *new.received, *first.received], flush=False)
    assert len(saved(stream)) < 1.02 * early


def test_a_device_that_has_moved_is_forgotten_and_learned_again():
    """Half of the devices turn to face another way after 120 frames."""
    random, (users, length, antennas) = np.random.default_rng(0), (60, 20, 4)

    def gaussian(*shape):
        return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)

    pilots, directions = (
        gaussian(length, users) / np.sqrt(length),
        np.exp(2j * np.pi * random.random((2, users, antennas))),
    )
    directions[1, 30:] = directions[0, 30:]
    activity, phases = random.random((240, users)) < 0.15, np.exp(2j * np.pi * random.random((240, users, 1)))
    channels = np.sqrt(8) * directions.repeat(120, 0) * phases * activity[..., None]
    received = (pilots @ channels + gaussian(240, length, antennas))[:, None]
    recording = ug.Recording(pilots, received, np.full((users, 1), 8.0), 1.0, 0.15, 0.15, activity=activity)

    stream = open_stream(recording, model="learn", lag=0)
    pushed(stream, received[:120], flush=False)
    before = stream.site
    soon = pushed(stream, received[120:160], flush=False) > 0
    assert np.median(stream.site.sightings[:30]) < 8 < 15 < np.median(stream.site.sightings[30:])
    late = pushed(stream, received[160:]) > 0
    stale = pushed(open_stream(recording, model=before, lag=0), received[120:]) > 0
    assert 3 * (np.concatenate([soon, late]) != activity[120:]).sum() < (stale != activity[120:]).sum()
    along = np.einsum("em,emn,en->e", directions[1].conj(), stream.site.covariances, directions[1]).real
    assert (along / (antennas**2 * stream.site.gains) > 0.7).all()


def test_a_stream_takes_a_saved_model(tmp_path):
    new = real_site()[1]
    ug.save_model(tmp_path / "site.pt", learned().site)
    wrong, plain = (
        (pushed(open_stream(new, model=each), new.received) > 0) != new.activity
        for each in (tmp_path / "site.pt", None)
    )
    assert 2.5 * wrong.sum() < plain.sum()
    with pytest.raises(ug.InputError, match="another network"):
        open_stream(ug.simulate("cell", 2, **CELL, seed=5), model=tmp_path / "site.pt")


def test_where_the_stated_model_is_right_it_loses_nothing():
    recording = halves(p_stay=0.9, snr_db=-5.0)[0]
    plain = ug.detect(recording, "unfolded", window=replace(LIVE, segment=0))
    assert errors(ug.detect(recording, "unfolded", model="learn", window=LIVE)) <= 1.05 * errors(plain)


def test_a_stream_may_begin_with_zeros_or_end_within_its_first_step():
    recording = replace(frames_of(halves(snr_db=10.0, pilot_length=32)[0], slice(12)), noise_variance=None)
    late = replace(recording, received=recording.received * (np.arange(12) >= 5)[:, None, None, None])
    result = ug.detect(late, model="learn", window=LIVE)
    assert not result.active[:5].any() and (result.active != result.activity)[5:].sum() <= 3
    assert errors(ug.detect(frames_of(recording, slice(1)), model="learn", window=LIVE)) <= 1


def test_what_a_stream_cannot_learn_from_is_refused():
    recording = real_site()[0]
    for settings, message in [
        ({"fronthaul": ug.Fronthaul("df", bits=4)}, "nothing to learn from"),
        ({"false_alarm": 0.01}, "a model that stays as it is"),
        ({"traffic": "learn"}, "cannot fit a traffic model"),
        ({"detector": "vamp"}, "no stream to learn beside"),
        ({"window": replace(LIVE, segment=8)}, "the whole past"),
    ]:
        with pytest.raises(ug.InputError, match=message):
            ug.detect(recording, **{"model": "learn", "window": LIVE, **settings})
    with pytest.raises(ug.InputError, match="one site at a time"):
        open_stream(recording, model="learn").push(recording.received[:2])
    with pytest.raises(ug.InputError, match="saved with model=learn"):
        open_stream(recording, traffic="general").load_state_dict(open_stream(recording, model="learn").state_dict())


def test_the_reference_recording_is_within_its_limit():
    result = ug.detect(shared_file("inputs/field_office.npz"), "unfolded", model="learn", window=LIVE)
    assert (result.active != result.activity)[100:].sum() <= 300
