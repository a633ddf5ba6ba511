"""What is learned of links from sightings that are drawn here, with known values."""

import numpy as np
import pytest
import torch
from conftest import tiny_case

from unfolded_gamp.detectors.inference import infer
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.learning.site.link_choice import fit_links
from unfolded_gamp.learning.site.sightings import Sightings
from unfolded_gamp.system.links import Links

pytestmark = pytest.mark.quick
E, NOISE = 150, 0.02
STATED = Links(torch.arange(E), torch.zeros(E, dtype=torch.int64), torch.full((E,), 2.0, dtype=torch.float64), (0, E))


def gaussian(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)


def fitted(channels, random, frames=None, stated=STATED, **allowed):
    """From ``channels`` [E, K, M], over the stated gains. By default no two frames are of one burst."""
    _, count, antennas = channels.shape
    frames = 10 * np.arange(count) if frames is None else frames
    estimates = np.sqrt(2) * (channels + np.sqrt(NOISE) * gaussian(random, *channels.shape))
    ones = torch.ones(E * count, dtype=torch.float64)
    links = torch.arange(E).repeat_interleave(count)
    seen = Sightings(
        links, torch.tensor(frames).repeat(E), ones, torch.tensor(estimates).view(-1, antennas), 2 * NOISE * ones
    )
    found = fit_links(stated, seen, **allowed)
    return found, {verdict.part for verdict in found.verdicts if verdict.kept}


def steady_channels(random, shares, antennas, count=60):
    directions = gaussian(random, E, 1, antennas)
    directions /= np.sqrt(np.square(abs(directions)).mean(2, keepdims=True))
    phases, shares = np.exp(2j * np.pi * random.random((E, count, 1))), np.reshape(shares, (-1, 1, 1))
    return np.sqrt(shares) * directions * phases + np.sqrt(1 - shares) * gaussian(random, E, count, antennas)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("antennas", "count"), [(1, 2), (1, 40), (4, 3), (4, 40), (16, 6)])
def test_nothing_is_kept_where_the_stated_model_is_right(seed, antennas, count):
    random = np.random.default_rng(seed)
    found, kept = fitted(gaussian(random, E, count, antennas), random)
    assert not kept and found.mixture is None
    assert torch.equal(found.links.gains, STATED.gains) and found.links.covariances is found.links.steady is None


@pytest.mark.parametrize("antennas", [1, 4])
def test_wrong_gains_are_recovered(antennas):
    random = np.random.default_rng(0)
    errors_db = random.normal(-3, 5, E)
    found, kept = fitted(10 ** (errors_db[:, None, None] / 20) * gaussian(random, E, 40, antennas), random)
    left = 10 * np.log10(found.links.gains.numpy() / 2) - errors_db
    assert kept == {"gains"}
    assert abs(left.mean()) < 0.2 and left.std() < 1.2 * 4.34 / np.sqrt(40 * antennas) + 0.1


def test_covariances_are_recovered_and_fading_links_get_no_steady_part():
    random = np.random.default_rng(1)
    roots = gaussian(random, E, 4, 2)
    roots /= np.sqrt(np.square(abs(roots)).sum((1, 2), keepdims=True) / 4)
    found, kept = fitted(gaussian(random, E, 60, 2) @ roots.transpose(0, 2, 1), random)
    true = 2 * roots @ roots.conj().transpose(0, 2, 1)
    assert kept == {"covariances"} and found.links.steady is None
    assert np.linalg.norm(found.links.covariances.numpy() - true) < 0.15 * np.linalg.norm(true)


def test_a_link_that_was_never_seen_gets_the_shape_that_its_ap_shares():
    random = np.random.default_rng(2)
    shape = 0.9 ** abs(np.subtract.outer(np.arange(4), np.arange(4)))
    one_more = Links(torch.arange(E + 1), torch.zeros(E + 1).long(), torch.full((E + 1,), 2.0).double(), (0, E + 1))
    found, _ = fitted(gaussian(random, E, 8, 4) @ np.linalg.cholesky(shape).T, random, stated=one_more)
    np.testing.assert_allclose(found.links.covariances[-1].numpy(), 2 * shape, atol=0.2)


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("share", [0.6, 0.9])
def test_the_steady_share_is_recovered(antennas, share):
    random = np.random.default_rng(3)
    found, kept = fitted(steady_channels(random, share, antennas), random)
    assert "steady part" in kept
    assert found.links.steady.median() == pytest.approx(share, abs=0.08)


def test_fading_links_beside_steady_ones_keep_a_share_of_zero():
    random = np.random.default_rng(4)
    found, _ = fitted(steady_channels(random, 0.9 * (np.arange(E) % 2), 1), random)
    assert (found.links.steady[::2] == 0).double().mean() > 0.9 and (found.links.steady[1::2] > 0.7).all()


def test_a_channel_that_is_new_in_every_burst_is_not_taken_for_steady():
    random = np.random.default_rng(5)
    frames = (100 * np.arange(3)[:, None] + np.arange(12)).ravel()
    _, kept = fitted(gaussian(random, E, 3, 4).repeat(12, 1), random, frames)
    assert not kept


def test_links_that_are_blocked_now_and_then_get_a_mixture_and_keep_their_gains():
    random = np.random.default_rng(6)
    channels = gaussian(random, E, 20, 4) * (random.random((E, 20, 1)) > 0.3)
    found, kept = fitted(channels, random)
    assert kept == {"gain errors"}
    assert dict(zip(found.mixture.factors_db, found.mixture.weights, strict=True))[-40] == pytest.approx(0.3, abs=0.03)
    assert fitted(channels, random, mixture=False)[0].mixture is None


def test_a_detector_that_takes_only_gains_gets_no_directions():
    random = np.random.default_rng(7)
    found, _ = fitted(steady_channels(random, 0.9, 3), random, directions=False)
    assert found.links.covariances is found.links.steady is None


def sightings_at(links, frames):
    ones = torch.ones(len(links), dtype=torch.float64)
    return Sightings(torch.tensor(links), torch.tensor(frames), ones, ones.to(torch.complex128)[:, None], ones)


def test_bursts_end_at_a_gap_at_another_link_and_when_they_are_long():
    assert sightings_at([1, 0, 0, 1, 0], [3, 0, 1, 5, 20]).bursts().tolist() == [2, 0, 0, 3, 1]
    assert sightings_at([0] * 7, [0, 1, 2, 5, 6, 7, 20]).bursts().tolist() == [0] * 6 + [1]
    assert sightings_at([0] * 100, list(range(100))).bursts().bincount().tolist() == [48, 48, 4]


def test_only_the_latest_sightings_of_a_link_stay():
    both = sightings_at([0, 1, 0], [0, 0, 1]).followed_by(sightings_at([0, 2], [2, 2]), most=2)
    assert list(zip(both.links.tolist(), both.frames.tolist(), strict=True)) == [(1, 0), (0, 1), (0, 2), (2, 2)]


def test_a_frame_without_a_number_gives_no_sighting():
    _, network, draw = tiny_case(windows=1)
    beliefs = infer(RobustDetector(iterations=3), network, draw.received)
    seen = Sightings.of(beliefs, torch.tensor([[0, 1, -1, -1]]))
    assert set(seen.frames.tolist()) == {0, 1}
