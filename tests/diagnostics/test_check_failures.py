"""A fault in the fit check's own code costs no result. It is one warning, and the data do not count as checked."""

import warnings
from dataclasses import replace
from functools import cache
from itertools import count
from pkgutil import resolve_name
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import unfolded_gamp as ug
from unfolded_gamp.diagnostics import check
from unfolded_gamp.diagnostics.findings import Finding, Fit

pytestmark = pytest.mark.oldest
SIZES = {"users_per_cell": 40, "pilot_length": 16}


@cache
def recording(frames=8, **changes):
    return ug.simulate("cell", frames, seed=1, **SIZES, **changes)


@cache
def sound_result():
    return ug.detect(recording(), workers=1)


@pytest.fixture
def plant(monkeypatch):
    """Makes a function fail: at every call, or at these, counted from 0."""

    def plant(name, error=ZeroDivisionError, calls=None):
        sound, numbers = resolve_name(f"unfolded_gamp.{name}"), count()

        def faulty(*args, **kwargs):
            if calls is None or next(numbers) in calls:
                raise error("planted")
            return sound(*args, **kwargs)

        monkeypatch.setattr(f"unfolded_gamp.{name}", faulty)

    return plant


def with_one_warning(work, error="ZeroDivisionError"):
    with pytest.warns(ug.DetectionWarning) as caught:
        result = work()
    (warning,) = (each for each in caught if each.category is ug.DetectionWarning)
    assert "the fit check failed" in str(warning.message) and error in str(warning.message)
    assert str(warning.message).endswith("planted")
    return result


STAGES = {
    "context": "api.detection_run.Context",
    "advice": "diagnostics.advice.SiteLearning.of",
    "set-up": "diagnostics.persistence.LinkHistory.__init__",
    "set-up of traffic": "diagnostics.traffic.TrafficCheck.__init__",
    "frame": "diagnostics.check.FitCheck.add_frame",
    "window": "diagnostics.persistence.LinkHistory.add",
    "load": "diagnostics.load.Load.add",
    "figures": "diagnostics.figures.Measurement.figures",
    "judging": "diagnostics.check.judge",
    "aliases": "diagnostics.signatures.alias_spacing",
    "history": "diagnostics.persistence.LinkHistory.findings",
    "traffic": "diagnostics.traffic.TrafficCheck.findings",
    "merging": "diagnostics.findings.Fit.merged",
}


@pytest.mark.parametrize("stage", STAGES)
def test_a_detection_is_returned_and_written(stage, plant, tmp_path):
    expected = sound_result()
    plant(STAGES[stage])
    result = with_one_warning(lambda: ug.detect(recording(), workers=1, output=tmp_path / "result.npz"))
    assert np.array_equal(result.llr, expected.llr) and expected.fit.ok
    assert not result.fit.ok and result.fit.kinds == ["unchecked"] and "fit: the check failed" in str(result)
    with np.load(tmp_path / "result.npz") as written:
        assert np.array_equal(written["llr"], expected.llr)
        assert (
            not written["fit_ok"] and written["fit_kinds"] == "unchecked" and "planted" in str(written["fit_messages"])
        )


def test_a_refusal_from_within_the_check_costs_no_result(plant):
    plant(STAGES["judging"], ug.InputError)
    assert with_one_warning(lambda: ug.detect(recording(), workers=1), "InputError").fit.kinds == ["unchecked"]


@pytest.mark.parametrize("name", ["equalise", "_log_likelihoods"])
def test_the_bits_outlast_the_data_check(name, plant):
    packets = recording(4, data_symbols=8)
    expected = ug.detect(packets, decode="linear", workers=1)
    plant(f"diagnostics.data.{name}")
    result = with_one_warning(lambda: ug.detect(packets, decode="linear", workers=1))
    assert np.array_equal(result.packets, expected.packets) and result.fit.kinds == ["unchecked"]


def test_other_warnings_are_still_given_and_the_data_are_not_blamed(plant):
    received = recording().received.copy()
    received[5] = 0
    plant(STAGES["judging"])
    with pytest.warns(ug.DetectionWarning) as caught:
        ug.detect(replace(recording(), received=received), iterations=1, workers=1)
    blank, failed, unsettled = (str(warning.message) for warning in caught)
    assert "all zero in frames 5" in blank and "planted" in failed and unsettled.endswith("raise detector.iterations")


def test_ctrl_c_stops_a_check(plant):
    plant(STAGES["judging"], KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        ug.detect(recording(), workers=1)


def test_a_filter_that_makes_warnings_errors_holds(plant, monkeypatch):
    plant(STAGES["judging"])
    with pytest.raises(ug.DetectionWarning, match="the fit check failed"):
        ug.detect(recording(), workers=1)
    monkeypatch.setattr(check, "judge", lambda *_: np.log(np.zeros(1)))
    with warnings.catch_warnings(), pytest.raises(RuntimeWarning, match="divide by zero"):
        warnings.simplefilter("error", RuntimeWarning)
        ug.detect(recording(), workers=1)


def streamed(frames, restart_at=None, **options):
    """The stream and its LLRs. At the restart, it takes its own saved state."""
    stream = ug.StreamingDetector(ug.RobustDetector(), ug.Network.build(frames.deployment()), **options)
    results = []
    for number, frame in enumerate(frames.received):
        if number == restart_at:
            stream.load_state_dict(stream.state_dict())
        results.append(stream.push(frame))
    return stream, torch.cat([each.llr for each in (*results, stream.flush()) if each is not None], 1)


@cache
def unchecked_stream():
    return streamed(recording(), restart_at=6, check_fit=False)[1]


@pytest.mark.parametrize("stage", ["advice", "set-up", "frame", "window", "figures", "history"])
def test_a_stream_goes_on(stage, plant):
    plant(STAGES[stage])
    stream, llr = with_one_warning(lambda: streamed(recording(), restart_at=6))
    assert torch.equal(llr, unchecked_stream()) and stream.fit.kinds == ["unchecked"]


def test_a_stream_keeps_what_its_check_had_found(plant):
    plant(STAGES["window"], calls=[6])
    with pytest.warns(ug.DetectionWarning) as caught:
        stream, _ = streamed(replace(recording(), received=recording().received * 100))
    assert stream.fit.kinds == ["scale", "unchecked"] and len(caught) == 2


@pytest.mark.parametrize("calls", [None, [0]], ids=["always", "before learning"])
def test_a_site_is_learned(calls, plant):
    plant(STAGES["figures"], calls=calls)
    result = with_one_warning(lambda: ug.detect(recording(), model="learn", workers=1))
    assert result.site is not None and result.fit.kinds == ["unchecked"]
    assert np.array_equal(result.active, sound_result().active)


def test_a_stream_learns_its_site(plant):
    plant(STAGES["figures"])
    stream, llr = with_one_warning(lambda: streamed(recording(20), model="learn"))
    assert llr.shape[1] == 20 and stream.site is not None and stream.fit.kinds == ["unchecked"]


def test_a_failure_stays_known_when_a_later_review_succeeds():
    failure = Finding("unchecked", "planted")
    reviews = iter([[failure], [failure], []])
    guarded = check.GuardedCheck(lambda: SimpleNamespace(fit=Fit(), finish=lambda: next(reviews)))
    assert [guarded.finish() for _ in range(3)] == [[failure], [], []] and guarded.fit.findings == (failure,)


def test_a_survey_is_returned(plant):
    expected = ug.survey(recording(), passes=1, workers=1)
    plant(STAGES["aliases"])
    found = with_one_warning(lambda: ug.survey(recording(), passes=1, workers=1))
    assert np.array_equal(found.gains, expected.gains)


def train_on(frames, folder):
    trainer = {"max_steps": 1, "enable_progress_bar": False, "logger": False}
    return ug.train(frames, iterations=1, output_dir=folder, trainer=trainer, traffic="markov", workers=1)


@pytest.mark.parametrize("stage", [STAGES["judging"], "training.input_check.contradiction"], ids=["signals", "labels"])
def test_a_recording_is_trained_on(stage, plant, tmp_path):
    plant(stage)
    with_one_warning(lambda: train_on(recording(32), tmp_path))
    assert (tmp_path / "version_0" / "detector.ckpt").exists()


def test_wrong_labels_are_still_refused(plant, tmp_path):
    plant(STAGES["judging"])
    with pytest.warns(ug.DetectionWarning, match="planted"), pytest.raises(ug.InputError, match="are inverted"):
        train_on(replace(recording(32), activity=~recording(32).activity), tmp_path)
