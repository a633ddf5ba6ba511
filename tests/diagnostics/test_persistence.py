"""Links that keep a direction, an amplitude or a wrong gain get a warning, and so do devices that have moved."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from drawn import errors

import unfolded_gamp as ug

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")


def cell(frames=64, **changes):
    sizes = {"users_per_cell": 100, "pilot_length": 12, "antennas": 4, "snr_db": 6, "p_stay": 0.5}
    return ug.simulate("cell", frames, seed=1, **sizes | changes)


def cut(recording, frames):
    kept = {name: np.asarray(getattr(recording, name))[frames] for name in ("received", "activity")}
    return replace(recording, channels=None, link_channels=None, **kept)


def message(result, kind):
    return result.fit.findings[result.fit.kinds.index(kind)].message


ONE_ANTENNA = {"antennas": 1, "pilot_length": 32, "snr_db": 1}


@pytest.mark.parametrize(
    ("changes", "kind", "words"),
    [
        ({"steady_share": 0.9}, "steady", "keep their direction"),
        ({"steady_share": 0.97, **ONE_ANTENNA}, "steady", "keep their amplitude"),
        ({"gain_error_db": 4.0, "antennas": 8}, "links", "burst after burst"),
    ],
)
def test_what_links_keep_is_named_and_learning_it_pays(changes, kind, words):
    recording = cell(96, **changes)
    before, after = ug.detect(recording), ug.detect(recording, model="learn")
    assert before.fit.kinds == [kind] and words in message(before, kind) and "model=learn" in message(before, kind)
    assert after.fit.kinds == [] and errors(after) < 0.7 * errors(before)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        ONE_ANTENNA,
        {"antennas": 1, "pilot_length": 14},
        {"antenna_correlation": 0.95},
        {"angular_spread_deg": 3.0, "known_covariances": True},
        {"steady_share": 0.9, "known_covariances": True},
        {"steady_share": 0.9, "pilot_length": 40, "snr_db": 15},
    ],
    ids=["fading", "one antenna", "overload", "one direction for all", "stated", "stated steady", "no errors to save"],
)
def test_nothing_is_named_where_nothing_is_to_gain(changes):
    assert ug.detect(cell(128, **changes)).fit.ok


def test_a_channel_that_holds_only_within_a_burst_is_not_steady():
    recording = cell(frames=16)
    held = {name: np.repeat(getattr(recording, name), 6, 0) for name in ("received", "activity")}
    held["received"] *= np.exp(1j * np.arange(96))[:, None, None, None]
    assert "steady" not in ug.detect(replace(cut(recording, slice(None)), **held, p_stay=0.9)).fit.kinds


def test_a_recording_that_is_played_in_a_loop_is_not_steady():
    assert ug.detect(cut(cell(frames=16), np.arange(96) % 16)).fit.kinds == ["traffic"]


def test_a_survey_lacks_the_steady_part():
    recording = cell(96, steady_share=0.97, snr_db=4, antennas=2, p_stay=0.7)
    surveyed = ug.detect(recording, survey=ug.survey(recording))
    assert "keep their amplitude" in message(surveyed, "steady")
    assert errors(ug.detect(recording, model="learn")) < 0.7 * errors(surveyed)


def test_another_fault_does_not_hide_steady_links():
    recording = cell(steady_share=0.9, pilot_length=16)
    offset = 0.5 * np.sqrt(np.mean(abs(recording.received) ** 2))
    assert ug.detect(replace(recording, received=recording.received + offset)).fit.kinds == ["tone", "steady"]


def test_a_saved_model_fits_its_site_until_the_devices_move():
    recording = cell(160, steady_share=0.9)
    site, fresh = ug.detect(cut(recording, slice(128)), model="learn").site, cut(recording, slice(128, None))
    unchanged = ug.detect(fresh, model=site)
    moved = ug.detect(replace(fresh, received=fresh.received[..., ::-1].copy()), model=site)
    assert unchanged.fit.kinds == [] and errors(moved) > 3 * errors(unchanged)
    assert moved.fit.kinds == ["moved"] and "give model=learn" in message(moved, "moved")


def test_a_stream_names_steady_links_once():
    recording = cell(140, steady_share=0.9)
    stream = ug.StreamingDetector(ug.RobustDetector(), ug.Network.build(recording.deployment()), step=4)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for frame in recording.received:
            stream.push(frame)
    assert len(caught) == 1 and 'give model="learn"' in str(caught[0].message) and stream.fit.kinds == ["steady"]
