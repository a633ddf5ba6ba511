"""From a recording to its links."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import moderate_recording
from unfolded_gamp.receiver.job import DetectionJob, JobOptions

import unfolded_gamp as ug
from unfolded_gamp import Recording
from unfolded_gamp.hardware import CPU
from unfolded_gamp.receiver.receiver import Receiver

pytestmark = pytest.mark.quick


def with_rank_one_covariances(recording):
    directions = np.exp(2j * np.pi * np.random.default_rng(0).random((*recording.gains.shape, 2)))
    return replace(recording, covariances=np.einsum("nu,nui,nuj->nuij", recording.gains, directions, directions.conj()))


def test_covariances_reach_the_links_and_come_back():
    recording = with_rank_one_covariances(moderate_recording(0))
    deployment = recording.scale_gains(4).deployment()
    users, aps = deployment.links.pairs.T.numpy()
    np.testing.assert_allclose(deployment.links.covariances, 4 * recording.covariances[users, aps])
    np.testing.assert_allclose(deployment.links.gains, 4 * recording.gains[users, aps])
    again = Recording.of_deployment(deployment, recording.received).deployment().links
    np.testing.assert_array_equal(again.covariances, deployment.links.covariances)


def test_a_link_outside_the_listed_ones_is_isotropic():
    dense = with_rank_one_covariances(moderate_recording(0))
    listed = replace(dense, covariances=None, link_covariances=dense.covariances[dense.link_pairs])
    links = listed.deployment(strongest_aps=2).links
    pairs = tuple(links.pairs.T.numpy())
    known = dense.coverage[pairs]
    assert known.any() and not known.all()
    expected = np.where(known[:, None, None], dense.covariances[pairs], dense.gains[pairs][:, None, None] * np.eye(2))
    np.testing.assert_allclose(links.covariances, expected)


def test_a_receivers_own_gain_does_not_change_the_strongest_aps():
    plain, boost = moderate_recording(1), np.array([1, 1e4, 1])
    boosted = replace(plain, gains=plain.gains * boost, noise_variance=plain.noise_variance * boost)
    links = boosted.deployment(strongest_aps=1).links
    best = (plain.gains / plain.noise_variance).argmax(1)
    assert len(links) == len(best) and (links.aps.numpy() == best[links.users]).all()


def test_link_channels_of_as_many_other_links_are_not_scored():
    dense = ug.simulate("small", 4, pilot_length=24, users_per_cell=20, device="cpu")
    weakest = dense.gains == dense.gains.min(1, keepdims=True)
    aps, users = np.nonzero(weakest.T)
    listed = replace(dense, coverage=weakest, link_channels=dense.channels[:, users, aps])

    def scores(recording, strongest_aps):
        options = JobOptions(strongest_aps=strongest_aps)
        job = DetectionJob(recording, Receiver(ug.RobustDetector(), workers=1), options, CPU, torch.float32)
        list(job.run())
        return job.scores()

    with pytest.warns(ug.DetectionWarning, match="link_channels does not match"):
        unscored = scores(replace(listed, channels=None), 1)
    assert unscored == scores(replace(dense, channels=None), 1)
    # The dense truth serves any links, so nothing is left unscored and nothing says so.
    with warnings.catch_warnings(record=True, action="always") as said:
        assert scores(listed, 2) == scores(dense, 2)
    assert not any("link_channels" in str(each.message) for each in said)
