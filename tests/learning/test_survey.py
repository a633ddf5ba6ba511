"""Learning the links from unlabelled frames."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import relative_error

import unfolded_gamp as ug
from unfolded_gamp.api.simulation import record
from unfolded_gamp.learning.survey import passes
from unfolded_gamp.learning.survey.estimates import grid_posterior_mean, linear_posterior_mean
from unfolded_gamp.learning.survey.passes import SurveyOptions, survey_recording

CELL = {"tiers": 1, "users_per_cell": 60, "pilot_length": 12, "antennas": 3, "r0_m": 400.0, "p_stay": 0.6}


@cache
def site(frames=192, **changes):
    """A recording, and the true statistics of its links."""
    simulator = ug.Simulator(ug.load_scenario("small", **{**CELL, **changes}))
    return record(simulator, frames), simulator.told_the_truth(simulator.deployment("recording")).links


def cut(recording, frames):
    return replace(recording, received=recording.received[frames], activity=recording.activity[frames], channels=None)


def decibels(found, expected):
    return 10 * np.log10(found / np.asarray(expected))


@pytest.mark.parametrize("length", [12, 36])
def test_it_learns_gains_and_covariances_nearly_as_well_as_the_true_channels_allow(length):
    recording, truth = site(angular_spread_deg=10.0, gain_error_db=6.0, pilot_length=length)
    blind = ug.survey(replace(recording, activity=None, channels=None))
    scale = truth.gains.numpy()[:, None, None]
    blind_error, best_error = (
        relative_error((each.covariances / scale)[blind.seen], (truth.covariances.numpy() / scale)[blind.seen])
        for each in (blind, ug.survey(recording, use_truth=True))
    )
    assert blind_error < 1.25 * best_error < 0.5
    assert abs(decibels(blind.gains, truth.gains)[blind.seen].mean()) < 0.4 and blind.p_active is None
    assert np.linalg.eigvalsh(blind.covariances / scale).min() > -1e-12


def test_the_truth_is_used_only_if_asked_and_activity_alone_serves():
    recording, truth = site(angular_spread_deg=10.0, gain_error_db=6.0, pilot_length=12)
    short = cut(recording, slice(32))
    np.testing.assert_array_equal(ug.survey(short).gains, ug.survey(replace(short, activity=None)).gains)
    labelled = ug.survey(short, use_truth=True)
    np.testing.assert_array_equal(labelled.sums.sure_frames, short.activity.sum(0))
    np.testing.assert_allclose(
        labelled.sums.transitions[:, 1, 1], np.delete(short.activity[1:] & short.activity[:-1], 15, 0).sum(0)
    )
    assert decibels(labelled.gains, truth.gains)[labelled.seen].std() < 2.5
    with pytest.raises(ug.InputError, match="needs activity"):
        ug.survey(replace(short, activity=None), use_truth=True)


def test_on_the_papers_model_it_keeps_what_was_stated():
    recording, _ = site()
    found = ug.survey(recording, passes=1)
    assert found.covariances is None and found.p_active is None
    np.testing.assert_array_equal(found.gains, recording.gains[:, 0])


@pytest.mark.parametrize("unit", [1.0, 1e40])
def test_with_one_antenna_it_learns_the_gains_in_any_unit_and_an_idle_user_keeps_its_own(unit):
    recording, truth = site(antennas=1, gain_error_db=6.0, pilot_length=24, p_active=(1e-9,) + (0.15,) * 59)
    received, noise = recording.received.astype(complex) * unit**0.5, recording.noise_variance * unit
    told = replace(recording.scale_gains(unit), received=received, noise_variance=noise, p_active=0.15, channels=None)
    found = ug.survey(told)
    assert found.covariances is None and found.gains[0] == told.gains[0, 0] and not found.seen[0]
    errors = decibels(found.gains / unit, truth.gains)[1:]
    assert 0.5 < errors.std() / np.sqrt(np.mean(found.gain_error_db[1:] ** 2)) < 1.4 and errors.std() < 1.3


def test_it_learns_each_users_activity_where_they_differ():
    p_active = (0.03, 0.3) * 30
    recording, _ = site(antennas=1, pilot_length=24, p_active=p_active)
    told = replace(recording, p_active=0.15)
    found = ug.survey(told, passes=1)
    assert abs(found.p_active - p_active)[found.seen].mean() < 0.03
    assert found.applied_to(told).p_active is found.p_active and found.applied_to(told, ["p_active"]).p_active == 0.15


def test_it_continues_and_counts_no_frame_twice():
    recording, truth = site(angular_spread_deg=10.0, gain_error_db=6.0, pilot_length=12)
    first = ug.survey(cut(recording, slice(48)), passes=1)
    more = ug.survey(cut(recording, slice(48, 144)), survey=first, passes=1)
    grown = replace(cut(recording, slice(144)), received=recording.received[:144].astype(complex))
    with pytest.warns(ug.DetectionWarning, match="has seen 48 of the 144 frames"):
        same = ug.survey(grown, survey=first, passes=1)
    assert more.n_frames == same.n_frames == 144
    np.testing.assert_allclose(same.gains, more.gains, rtol=1e-6)
    assert decibels(more.gains, truth.gains).std() < 0.6 * decibels(first.gains, truth.gains).std()
    with pytest.raises(ug.InputError, match="already seen every frame"):
        ug.survey(grown, survey=more)


def test_missing_frames_teach_nothing():
    recording, _ = site()
    short = cut(recording, slice(16))
    padded = replace(short, received=np.concatenate([short.received, 0 * short.received]), activity=None)
    found, expected = (ug.survey(each, passes=1) for each in (padded, short))
    assert found.n_frames == 16
    torch.testing.assert_close(vars(found.sums), vars(expected.sums))
    with pytest.raises(ug.InputError, match="all zero"):
        ug.survey(replace(short, received=0 * short.received))


def test_it_fills_in_only_the_links_that_it_surveyed():
    recording, _ = site(48, tiers=2, users_per_cell=8, angular_spread_deg=5.0)
    found = ug.survey(recording, use_truth=True, strongest_aps=2)
    links = found.applied_to(recording).deployment().links
    own = {tuple(pair): matrix for pair, matrix in zip(found.links.tolist(), found.covariances, strict=True)}
    assert len(own) == 2 * 56 < len(links)
    for pair, matrix in zip(map(tuple, links.pairs.tolist()), links.covariances, strict=True):
        np.testing.assert_allclose(matrix, own.get(pair, recording.gains[pair] * np.eye(3)))


def test_the_grid_prior_finds_the_bayes_estimate_and_none_where_nothing_is_off():
    generator, grid = torch.Generator().manual_seed(0), torch.linspace(-8, 8, 161, dtype=torch.float64)
    truth, noise = torch.randn(2, 5000, generator=generator, dtype=torch.float64)

    def estimate(seen):
        return grid_posterior_mean(lambda at: -((seen[at, None] - grid) ** 2) / 2, lambda _: grid, torch.arange(5000))

    assert relative_error(estimate(truth + noise), (truth + noise) / 2) < 0.2 and estimate(noise) is None


def test_the_linear_prior_finds_the_shared_subspace_and_none_in_noise():
    generator = torch.Generator().manual_seed(0)
    truth, noise = torch.randn(2, 3000, 8, generator=generator, dtype=torch.float64)
    variances, inside = torch.linspace(0.2, 3, 3000, dtype=torch.float64), torch.arange(8) < 2
    noise = noise * variances.sqrt()[:, None]
    seen = 1 + truth * inside + noise
    best = 1 + (seen - 1) * inside / (1 + variances[:, None])
    assert (linear_posterior_mean(seen, variances, 0.005) - best).std() < 0.06
    assert linear_posterior_mean(noise, variances, 0.005) is None


@pytest.mark.parametrize("use_truth", [False, True])
def test_it_learns_gains_and_the_pilot_correlation_of_late_and_drifting_devices(use_truth):
    recording, truth = site(64, pilot_length=36, gain_error_db=6.0, frequency_offset=0.3, max_delay=1)
    found = ug.survey(replace(recording, channels=None), max_delay=1, use_truth=use_truth)
    errors = decibels(found.gains, truth.gains)[found.seen]
    assert abs(errors.mean()) < 0.5 and errors.std() < 1.7
    lags = np.subtract.outer(np.arange(36), np.arange(36))
    assert relative_error(found.pilot_correlation, np.sinc(0.6 * lags / 36)) < 0.12


def test_the_correlation_is_stored_used_continued_and_optional(tmp_path):
    recording, _ = site(48, pilot_length=24, frequency_offset=0.3)
    ug.survey(cut(recording, slice(32)), passes=1, output=tmp_path / "site.npz")
    found = ug.load_survey(tmp_path / "site.npz")
    assert np.load(tmp_path / "site.npz")["format_version"] == 2
    short = cut(recording, slice(32, 40))
    np.testing.assert_allclose(ug.detect(short, survey=found).pilot_correlation, found.pilot_correlation)
    np.testing.assert_allclose(ug.survey(short, survey=found).pilot_correlation, found.pilot_correlation)
    assert ug.survey(short, drift="none", passes=1).pilot_correlation is None
    constant = cut(site()[0], slice(8))
    assert ug.survey(constant).pilot_correlation is None
    assert ug.survey(constant, drift="learn", passes=1).pilot_correlation.shape == (12, 12)


def test_a_scale_is_stored_and_applies_to_the_recording_as_it_was(tmp_path):
    recording = cut(site()[0], slice(32))
    slipped = recording.scale_gains(1e6)
    ug.survey(cut(slipped, slice(16)), gain_scale_db=-60, passes=1, output=tmp_path / "site.npz")
    found = ug.survey(cut(slipped, slice(16, 32)), survey=tmp_path / "site.npz", passes=1)
    assert found.gain_scale_db == -60 and found.n_frames == 32
    np.testing.assert_allclose(found.applied_to(slipped).gains, recording.gains)


def test_a_file_of_version_1_opens_whole_and_can_be_continued():
    """Release dc70a85 wrote it, from released/recording.npz."""
    folder = Path(__file__).parent.parent / "released"
    found, stored = ug.load_survey(folder / "survey.npz"), np.load(folder / "survey.npz")
    held = vars(found) | {f"sum_{name}": value for name, value in vars(found.sums).items()}
    for name in set(stored) - {"format", "format_version", "index_base"}:
        np.testing.assert_array_equal(held[name], stored[name])
    assert stored["format_version"] == 1 and found.pilot_correlation is None and found.gain_scale_db == 0
    recording = ug.load_recording(folder / "recording.npz")
    assert ug.survey(replace(recording, received=1j * recording.received), survey=found).n_frames == 8


def test_workers_and_torch_settings_change_nothing():
    recording = cut(site(angular_spread_deg=10.0, gain_error_db=6.0, pilot_length=12)[0], slice(96))
    expected = ug.survey(recording, passes=1, workers=1)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"):
            found = survey_recording(recording, SurveyOptions(passes=1, workers=2))
    finally:
        torch.set_default_dtype(torch.float32)
    assert relative_error(found.covariances, expected.covariances) < 1e-4


def test_workers_are_told_the_memory_that_a_piece_takes(monkeypatch):
    recording, told = site(16)[0], []

    def measured(task, items, workers, device, bytes_each=0):
        for item in items:
            with torch.profiler.profile(profile_memory=True) as profile:
                result = task(item)
            changes = [event.self_cpu_memory_usage for event in profile.events()]
            told.append(bytes_each / np.cumsum(changes).max())
            yield result

    monkeypatch.setattr(passes, "in_order", measured)
    ug.survey(recording, passes=1, drift="none")
    assert told and all(1 <= ratio < 20 for ratio in told), told
