"""The decoders against dense algebra, closed forms and enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from packets import bits_of_sent, detect, with_data
from scipy.special import logsumexp
from scipy.stats import norm

import unfolded_gamp as ug
from unfolded_gamp.decoding.linear_step import Directions, Factors, solve
from unfolded_gamp.decoding.samples import Samples
from unfolded_gamp.system.payload import Constellation

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")


def gaussian(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)


@pytest.mark.quick
@pytest.mark.parametrize("systems", [1, 2], ids=["shared", "by symbol"])
def test_the_linear_step_is_that_of_the_whole_covariance(systems):
    random, (symbols, length, users, antennas) = np.random.default_rng(0), (2, 3, 5, 4)
    codes, means = gaussian(random, length, users), gaussian(random, symbols, users, antennas)
    values, directions = gaussian(random, symbols, length, antennas), gaussian(random, users, antennas)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    across, weights = random.uniform(0.1, 1, (systems, users)), random.uniform(0.2, 1, (systems, length))
    variances = np.stack([across + random.uniform(0, 5, across.shape), across], -1)

    def one(array, axis=0):
        return torch.tensor(array).unsqueeze(axis).unsqueeze(axis)

    noise = one(1.5).double()
    samples = Samples(one(values, 1), one(weights, 1), noise, noise, one(np.ones(antennas)), seen=None, output=None)
    found = solve(samples, one(codes), Factors(one(means, 1), one(variances, 1)), Directions(one(directions), users))
    for symbol in range(symbols):
        own, along = symbol % systems, [np.outer(each, each.conj()) for each in directions]
        maps = [np.kron(code[:, None], np.eye(antennas)) for code in codes.T]
        covariance = np.kron(np.diag(1.5 / weights[own]), np.eye(antennas)).astype(complex)
        for each, projector, (first, rest) in zip(maps, along, variances[own], strict=True):
            covariance += each @ (first * projector + rest * (np.eye(antennas) - projector)) @ each.conj().T
        score = np.linalg.solve(covariance, (values[symbol] - codes @ means[symbol]).ravel())
        for user, each in enumerate(maps):
            information = each.conj().T @ np.linalg.solve(covariance, each)
            first = np.trace(information @ along[user]).real
            expected = [first, (np.trace(information).real - first) / (antennas - 1)]
            np.testing.assert_allclose(found.information[own, 0, 0, user], expected, rtol=1e-9)
            np.testing.assert_allclose(found.matched[symbol, 0, 0, user], each.conj().T @ score, rtol=1e-9)


def detection_of(recording, llr):
    """With these log-odds, [T, N], and the true channels."""
    llr, links = torch.tensor(llr, dtype=torch.float64)[None], recording.link_pairs
    channels = torch.tensor(recording.channels[:, links[0], links[1]])[None]
    flags = torch.ones(1, dtype=torch.bool)
    evidence = llr - torch.tensor(recording.p_active).logit()
    return ug.Detection(llr, torch.zeros_like(llr[..., :1]), evidence, channels, flags.long(), flags, ~flags)


def decode(recording, detection, method, told=False):
    deployment = recording.deployment()
    decoder, network = ug.Decoder.of(deployment, method), ug.Network.build(deployment, torch.float64)
    arguments = (network, detection, recording.received[None], recording.data[None])
    return decoder.told_the_truth(*arguments) if told else decoder(*arguments)


def closed_form(modulation, snr):
    """The bit error rate at that energy of a symbol over the noise."""
    if modulation == "16qam":
        step = np.sqrt(snr / 5)
        return (3 * norm.sf(step) + 2 * norm.sf(3 * step) - norm.sf(5 * step)) / 4
    return norm.sf(np.sqrt(2 * snr if modulation == "bpsk" else snr))


@pytest.mark.quick
@pytest.mark.parametrize("method", ["linear", "joint"])
@pytest.mark.parametrize(("modulation", "snr"), [("bpsk", 1.0), ("qpsk", 2.5), ("16qam", 12.0)])
def test_one_user_with_a_known_channel_has_the_closed_form(method, modulation, snr):
    random, frames, symbols = np.random.default_rng(1), 1500, 8
    constellation = Constellation.of(modulation, "cpu")
    bits = random.random((frames, 1, symbols * constellation.bits.shape[1])) < 0.5
    pilots, code = np.full((4, 1), 0.5 + 0j), np.array([[0.6], [0.8j]])
    channels = gaussian(random, frames, 1, 1, 2)
    channels *= np.sqrt(snr) / np.linalg.norm(channels, axis=-1, keepdims=True)
    sent = np.kron(constellation.modulate(torch.tensor(bits)).numpy(), code.T)
    received, data = (each[..., None] * channels for each in (pilots.T[None], sent))
    received, data = (each + gaussian(random, *each.shape) for each in (received, data))
    recording = ug.Recording(pilots, received, np.full((1, 1), snr), 1.0, 0.5, 0.5, channels=channels)
    recording = replace(recording, data=data, spreading=code, modulation=modulation)
    found = decode(recording, detection_of(recording, np.ones((frames, 1))), method, told=True)
    expected = closed_form(modulation, snr)
    rate = ((found.bit_llr[0].numpy() > 0) != bits).mean()
    assert rate == pytest.approx(expected, abs=3.5 * np.sqrt(expected / bits.size))


def test_linear_is_the_lmmse_estimate_over_all_aps():
    """With true channels, whose samples are too clean for the noise to be raised."""
    recording = with_data(3, "small", users_per_cell=6, p_active=0.3, p_stay=0.3, spreading_length=2, snr_db=0)
    random, constellation = np.random.default_rng(0), Constellation.of("qpsk", "cpu")
    recording = replace(recording, coverage=None, gains=recording.gains + 1e-30)
    symbols = constellation.modulate(torch.tensor(recording.bits)).numpy()
    clean = np.einsum("sn,tnj,tnum->tujsm", recording.spreading, symbols, recording.channels)
    noisy = clean + 0.1 * np.sqrt(recording.noise_variance) * gaussian(random, *clean.shape)
    recording.data = noisy.reshape(recording.data.shape)
    found = decode(recording, detection_of(recording, 2.0 * recording.activity - 1), "linear", told=True).bit_llr[0]
    for frame, active in enumerate(recording.activity):
        columns = np.einsum("sn,num->usmn", recording.spreading, recording.channels[frame])[..., active]
        columns = columns.reshape(-1, active.sum()) / np.sqrt(recording.noise_variance)
        filters = np.linalg.solve(columns @ columns.conj().T + np.eye(len(columns)), columns).conj().T
        samples = noisy[frame].transpose(0, 2, 3, 1).reshape(len(columns), -1) / np.sqrt(recording.noise_variance)
        estimates = filters @ samples / (1 - np.diag(filters @ columns).real)[:, None]
        expected = -np.sqrt(8) * np.stack([estimates.real, estimates.imag], -1).reshape(active.sum(), -1)
        np.testing.assert_allclose(found[frame, active], expected.clip(-60, 60), rtol=2e-3, atol=2e-3)


def enumerated(recording):
    """Exactly: each user's probability of activity, [T, N], and that of its bits if it is active, [T, N, B]."""
    points, labels = (each.numpy() for each in vars(Constellation.of(recording.modulation, "cpu")).values())
    symbols = recording.data.shape[2] // len(recording.spreading)
    packets = list(itertools.product(range(len(points)), repeat=symbols))
    samples = np.concatenate([recording.received, recording.data], 2)[:, 0] / np.sqrt(recording.noise_variance)
    amplitudes = np.sqrt(recording.gains[:, 0] / recording.noise_variance)
    choices = np.array(list(itertools.product(range(-1, len(packets)), repeat=len(amplitudes))))
    weights = []
    for choice in choices:
        covariance = np.eye(samples.shape[1], dtype=complex)
        for user in np.flatnonzero(choice >= 0):
            data = np.kron(points[list(packets[choice[user]])], recording.spreading[:, user])
            sent = amplitudes[user] * np.concatenate([recording.pilots[:, user], data])
            covariance += np.outer(sent, sent.conj())
        energy = np.einsum("tlm,lk,tkm->t", samples.conj(), np.linalg.inv(covariance), samples).real
        prior = np.where(choice >= 0, recording.p_active / len(packets), 1 - recording.p_active)
        weights.append(np.log(prior).sum() - energy - samples.shape[2] * np.linalg.slogdet(covariance)[1])
    posterior = np.exp(weights - logsumexp(weights, 0)).T
    active = posterior @ (choices >= 0)
    ones = labels[np.array(packets)].reshape(len(packets), -1)[choices] * (choices >= 0)[..., None]
    return active, np.einsum("tc,cnb->tnb", posterior, ones) / active[..., None].clip(1e-300)


@pytest.mark.quick
@pytest.mark.parametrize(
    "sizes",
    [
        {"modulation": "qpsk", "data_symbols": 2, "spreading_length": 4, "antennas": 1, "snr_db": 0},
        {"modulation": "bpsk", "data_symbols": 3, "spreading_length": 1, "antennas": 4, "snr_db": -4},
        {"modulation": "16qam", "data_symbols": 1, "spreading_length": 3, "antennas": 2, "snr_db": 0},
    ],
    ids=lambda sizes: sizes["modulation"],
)
def test_a_tiny_joint_problem_agrees_with_enumeration(sizes):
    """To 0.04 in the mean probability, which is at most half of what the pilots and `linear` leave."""
    recording = with_data(150, users_per_cell=3, pilot_length=4, p_active=0.4, p_stay=0.4, **sizes)
    active, ones = enumerated(recording)
    network = ug.Network.build(recording.deployment(), torch.float64)
    detection = ug.EpDetector()(network, recording.received[:, None])
    detection = replace(detection_of(recording, detection.llr[:, 0].numpy()), estimates=detection.estimates[None, :, 0])
    gaps = {}
    for method in ("linear", "joint"):
        found = decode(recording, detection, method)
        by_bit = np.abs(found.bit_llr[0].sigmoid().numpy() - ones).mean(-1)
        gaps[method] = np.abs(found.llr[0].sigmoid().numpy() - active).mean(), np.average(by_bit, weights=active)
    assert max(gaps["joint"]) < 0.04 and sum(gaps["joint"]) < sum(gaps["linear"]) / 2


@pytest.mark.parametrize("method", ["linear", "joint"])
def test_bits_with_an_llr_near_two_are_wrong_about_12_percent_of_the_time(method):
    recording = with_data(200, users_per_cell=40, spreading_length=6, snr_db=-3, data_symbols=8)
    llr, wrong = bits_of_sent(detect(recording, decode=method), recording)
    near = np.abs(np.abs(llr) - 2) < 0.5
    assert near.sum() > 500 and wrong[near].mean() == pytest.approx(1 / (1 + np.e**2), abs=0.035)
    assert wrong[np.abs(llr) > 8].mean() < 0.002
