"""Covariances in recordings."""

import re

import numpy as np
import pytest
from conftest import moderate_recording
from savers import cell, save_h5py, save_matlab_7, save_matlab_73, save_npz, save_octave_hdf5

from unfolded_gamp import DetectionWarning, InputError, load_recording, save_recording

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::unfolded_gamp.DetectionWarning")]

TRUE = moderate_recording(0, users=11, length=7, antennas=4)
GAINS = 1e-12 * TRUE.gains
STEERING = np.exp(1j * np.random.default_rng(0).uniform(-3, 3, (11, 3, 1)) * np.arange(4))
CORRELATIONS = STEERING[..., :, None] * STEERING[..., None, :].conj()
RANK_ONE = GAINS[..., None, None] * CORRELATIONS
ON_LINKS = RANK_ONE.swapaxes(0, 1)[TRUE.coverage.T]
BASE = {"pilots": TRUE.pilots, "received": TRUE.received, "gains": GAINS, "coverage": TRUE.coverage}


@pytest.fixture
def load(tmp_path):
    def saved_and_loaded(save=save_npz, axes=None, **changes):
        save(tmp_path / "in.dat", {key: value for key, value in {**BASE, **changes}.items() if value is not None})
        return load_recording(tmp_path / "in.dat", axes=axes, noise_variance=1e-13, p_active=0.1, p_stay=0.9)

    return saved_and_loaded


def assert_links(recording, covariances):
    links = recording.deployment().links
    np.testing.assert_allclose(links.covariances, covariances, rtol=1e-5, atol=1e-18)
    np.testing.assert_allclose(links.gains, np.einsum("eii->e", covariances).real / 4, rtol=1e-5)
    np.testing.assert_allclose(recording.gains[recording.link_pairs], links.gains)


@pytest.mark.parametrize("save", [save_npz, save_matlab_7, save_matlab_73, save_octave_hdf5, save_h5py])
def test_rank_one_in_single_precision_in_every_format_and_form(load, save):
    single = RANK_ONE.astype(np.complex64)
    assert np.linalg.eigvalsh(single.astype(complex)).min() < -1e-9 * GAINS.max()
    found = load(save, covariances=single)
    assert_links(found, ON_LINKS)
    assert np.linalg.eigvalsh(found.covariances).min() > -1e-13 * GAINS.max()
    assert_links(load(save, link_covariances=ON_LINKS.astype(np.complex64)), ON_LINKS)
    assert_links(load(save, {"covariances": "MMNU"}, covariances=single.transpose(2, 3, 0, 1)), ON_LINKS)


def test_a_cell_of_matrices(load):
    assert_links(load(save_matlab_7, covariances=cell(RANK_ONE, 2)), ON_LINKS)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("form", [{"covariances": RANK_ONE}, {"link_covariances": ON_LINKS}])
def test_they_are_saved(load, form, suffix, tmp_path):
    save_recording(tmp_path / f"copy.{suffix}", load(**form))
    assert_links(load_recording(tmp_path / f"copy.{suffix}"), ON_LINKS)


def test_gains_may_be_absent(load):
    np.testing.assert_allclose(load(gains=None, covariances=RANK_ONE).gains, GAINS)
    np.testing.assert_allclose(load(gains=None, link_covariances=ON_LINKS).gains, GAINS * TRUE.coverage)


def test_covariances_win_over_gains_with_a_warning(load):
    with pytest.warns(DetectionWarning, match=r"differ from gains on 33 of 33 links, by \+6.0 to \+6.0 dB"):
        assert_links(load(covariances=4 * RANK_ONE), 4 * ON_LINKS)


@pytest.mark.parametrize("trace", [1, 4])
def test_correlation_matrices_are_scaled_by_the_gains(load, trace):
    with pytest.warns(DetectionWarning, match="correlation matrices"):
        assert_links(load(covariances=CORRELATIONS * trace / 4), ON_LINKS)


def test_zeros_keep_the_gain(load):
    np.testing.assert_allclose(load(covariances=RANK_ONE * TRUE.coverage[..., None, None]).gains, GAINS)
    blank, expected = ON_LINKS.copy(), ON_LINKS.copy()
    blank[2], expected[2] = 0, np.eye(4) * ON_LINKS[2, 0, 0]
    with pytest.warns(DetectionWarning, match="all zero on 1 link "):
        assert_links(load(link_covariances=blank), expected)


def changed(matrix):
    covariances = RANK_ONE.copy()
    covariances[5, 1] = matrix * GAINS[5, 1]
    return {"covariances": covariances}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (changed(np.outer(STEERING[5, 1], STEERING[5, 1])), "[5, 1], counted from 0, is not Hermitian"),
        (changed(np.eye(4) + 1e-3 * np.eye(4, k=1)), "is not Hermitian"),
        (changed(CORRELATIONS[5, 1] - 1e-3 * np.eye(4)), "[5, 1], counted from 0, is not positive semi-definite"),
        (changed(-np.eye(4)), "is not positive semi-definite"),
        (changed(np.nan), "covariances holds NaN"),
        ({"covariances": RANK_ONE[..., :3, :3]}, "expected [N=11, U=3, M=4, M=4]"),
        ({"covariances": RANK_ONE.transpose(2, 3, 0, 1)}, "axes.covariances=[M,M,N,U]"),
        ({"link_covariances": ON_LINKS[1:]}, f"there are {len(ON_LINKS)} links"),
        ({"link_covariances": ON_LINKS, "gains": None, "coverage": None}, "needs gains or coverage"),
    ],
)
def test_bad_ones_are_refused(load, changes, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        load(**changes)
