"""A weight for each symbol, and the symbols whose weight is zero."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import relative_error, shared_file, tiny_case
from drawn import draw, errors, gaussian, learned, random_pilots
from front_ends import cell, padded

import unfolded_gamp as ug
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.gamp.equivalent import Prediction
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.steps.whitening import solve_lmmse
from unfolded_gamp.layout import observation
from unfolded_gamp.layout.observation import Observation

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")


def planar(values):
    """[T, M, X] complex as [1, 1, T, 2, M, X]."""
    return torch.tensor(np.stack([values.real, values.imag], 1))[None, None]


def by_frame(values):
    """[T, X] as [1, 1, T, 1, 1, X]."""
    return torch.tensor(values)[None, None, :, None, None]


def unit_block(length, users):
    pilots = random_pilots(length, users)
    pilots /= np.linalg.norm(pilots, axis=0)
    return pilots, ug.Network.build(draw(pilots, 1, [0.5]).deployment(), "float64").blocks[0]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("length", "users", "tabulate", "exact"),
    [(12, 30, True, None), (12, 30, False, None), (12, 30, False, 20), (40, 6, False, None)],
    ids=["table", "columns", "largest", "span"],
)
def test_the_linear_step_inverts_the_covariance_of_the_symbols_that_are_present(length, users, tabulate, exact):
    random, (pilots, block) = np.random.default_rng(0), unit_block(length, users)
    signals, variances = gaussian(random, 3, 2, length), 10 ** random.uniform(-3, 3, (3, users))
    noise, weights = np.array([[0.5], [1], [2]]), 10 ** random.uniform(-3, 0, (3, length))
    weights[0, -3:] = weights[1, 4:] = 0
    block = replace(block, tabulate=tabulate)
    found = solve_lmmse(block, planar(signals), by_frame(variances), by_frame(noise), exact, by_frame(weights))
    for frame, present in enumerate(weights > 0):
        large = variances[frame] >= np.sort(variances[frame])[-(exact or users)]
        levels = noise[frame] / weights[frame, present] + variances[frame, ~large].sum() / length
        short, inverse = pilots[present][:, large], np.zeros((length, length), complex)
        covariance = (short * variances[frame, large]) @ short.conj().T + np.diag(levels)
        inverse[np.ix_(present, present)] = np.linalg.inv(covariance)
        score, information, _, diagonal = (values[0, 0, frame].numpy() for values in found)
        np.testing.assert_allclose(score[0] + 1j * score[1], signals[frame] @ inverse.T, atol=1e-6)
        expected = (pilots.conj() * (inverse @ pilots)).sum(0).real
        np.testing.assert_allclose(information.ravel()[large], expected[large], rtol=1e-4)
        np.testing.assert_allclose(diagonal.ravel(), inverse.diagonal().real, atol=1e-6)


@pytest.mark.quick
def test_ep_predicts_each_sample_from_all_the_others():
    random, (pilots, block) = np.random.default_rng(0), unit_block(10, 25)
    samples, means, variances = gaussian(random, 1, 2, 10), gaussian(random, 1, 2, 25), random.uniform(0.1, 9, (1, 25))
    weights = random.uniform(0.01, 1, (1, 10))
    seen, step = replace(Observation.of(planar(samples)), weights=by_frame(weights)), ug.PooledEp()
    old = replace(step.start(block, seen), factor_mean=planar(means), factor_variance=by_frame(variances))
    old = step.with_sample_prediction(old, Prediction(seen.samples, old.noise))
    _, new = step.extrinsic(block, seen, old, KeptNoise(), ug.Controls())
    found, signal = step.sample_prediction(block, seen, new), (pilots * variances) @ pilots.conj().T
    for symbol, others in enumerate(~np.eye(10, dtype=bool)):
        gain = signal[symbol, others] @ np.linalg.inv((signal + np.diag(1 / weights[0]))[np.ix_(others, others)])
        mean = means[0] @ pilots[symbol] + (samples[0] - means[0] @ pilots.T)[:, others] @ gain
        np.testing.assert_allclose(found.mean[0, 0, 0, :, :, symbol], [mean.real, mean.imag], atol=1e-9)
        variance = signal[symbol, symbol] - gain @ signal[others, symbol] + 1
        assert found.variance[..., symbol].item() == pytest.approx(variance.real)


def even_pilots(length, users):
    """Of constant modulus, so that every pilot loses the same share of its energy."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random((length, users))) / np.sqrt(length)


@pytest.mark.parametrize("directional", [False, True])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("analytic", {}),
        ("robust", {}),
        ("robust", {"cavity": False}),
        ("ep", {}),
        ("unfolded", {"cavity": False}),
        ("vamp", {}),
        ("covariance", {}),
    ],
)
def test_missing_symbols_equal_a_shorter_pilot(name, options, directional):
    recording = draw(even_pilots(56, 78), np.geomspace(3, 40, 78)[:, None], [0.1] * 3, antennas=2)
    if directional:
        recording = replace(recording, covariances=recording.gains[..., None, None] * np.array([[1, 0.8], [0.8, 1]]))
    short = replace(recording, pilots=recording.pilots[:40], received=recording.received[:, :, :40])
    detector = ug.make_detector(name, iterations=8, tolerance=0, **options)
    with torch.no_grad():
        found, expected = (
            detector(ug.Network.build(each.deployment(), "float64"), each.received[None])
            for each in (padded(recording, [40]), short)
        )
    assert relative_error(found.llr, expected.llr) < 1e-4
    assert relative_error(found.estimates, expected.estimates) < 1e-4


def test_a_user_whose_symbols_are_all_missing_keeps_its_prior():
    pilots = np.kron(np.eye(4), np.ones((2, 1))) / np.sqrt(2)
    recording = padded(draw(pilots, 1e4, [0.3] * 4), [6])
    llr = ug.detect(recording, "ep", drift="none").llr
    np.testing.assert_allclose(llr[:, 3], np.log(0.3 / 0.7), atol=0.01)
    assert ((llr[:, :3] > 0) == recording.activity[:, :3]).all()


@pytest.mark.quick
def test_the_zeros_of_a_coarse_converter_are_samples_and_its_padding_is_not():
    counts = np.round(2 * gaussian(np.random.default_rng(0), 200, 1, 64))
    assert (counts == 0).any(2).mean() > 0.9 and Observation.of(planar(counts)).weights is None
    counts[:10, :, 36:] = 0
    weights = Observation.of(planar(counts)).weights[0, 0, :, 0, 0]
    assert not weights[:10, 36:].any() and weights[10:].all()


@pytest.mark.quick
def test_a_dead_antenna_and_an_empty_frame_have_no_missing_symbols():
    samples = gaussian(np.random.default_rng(0), 3, 2, 8)
    samples[0], samples[1, 0], samples[2, 0, 3] = 0, 0, 0
    assert Observation.of(planar(samples)).weights is None
    samples[1, 1, 5] = 0
    assert (Observation.of(planar(samples)).weights == 0).nonzero().tolist() == [[0, 0, 1, 0, 0, 5]]


@pytest.mark.parametrize(("length", "users"), [(16, 30), (40, 30), (60, 6)])
@pytest.mark.parametrize("name", ["analytic", "robust", "ep", "unfolded"])
def test_the_weights_that_a_gpu_always_carries_change_nothing(name, length, users, monkeypatch):
    _, network, trials = tiny_case(antennas=2, pilot_length=length, users_per_cell=users)
    detector = ug.make_detector(name, iterations=4)
    expected = detector(network, trials.received).llr.detach()
    monkeypatch.setattr(observation, "_may_look", lambda _: False)
    assert network.observe(trials.received).weights is not None
    assert relative_error(detector(network, trials.received).llr.detach(), expected) < 1e-6


@pytest.mark.parametrize(
    "fronthaul",
    [ug.Fronthaul("qf", 7), ug.Fronthaul("qf", 7, quantiser="transform"), ug.Fronthaul("df", 8)],
    ids=["uniform", "transform", "df"],
)
def test_they_stay_missing_behind_a_fronthaul(fronthaul):
    recording = padded(cell(), [30, 44, 36])
    ideal, limited = (errors(ug.detect(recording, fronthaul=each)) for each in (ug.Fronthaul(), fronthaul))
    filled = replace(recording, received=recording.received + 1e-9)
    assert limited <= ideal + 3 and 2 * limited < errors(ug.detect(filled, fronthaul=fronthaul, drift="none"))


@pytest.mark.parametrize("saved_after", [2, 4, 6])
@pytest.mark.parametrize("name", ["robust", "ep", "unfolded"])
def test_a_stream_mixes_whole_and_short_frames_and_goes_on_exactly(name, saved_after):
    recording = padded(cell(frames=8), [44, 44, 44, 32, 44, 44, 44, 30])
    network = ug.Network.build(recording.deployment())
    first, second = (ug.StreamingDetector(ug.make_detector(name), network, check_fit=False) for _ in range(2))
    early = [first.push(frame) for frame in recording.received[:saved_after]]
    torch.save(first.state_dict(), file := io.BytesIO())
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    expected, found = (
        Detection.in_sequence([*early[1:], *map(stream.push, recording.received[saved_after:]), stream.flush()])
        for stream in (first, second)
    )
    assert torch.equal(found.llr, expected.llr)
    assert (found.active[0].numpy() != recording.activity).sum() <= errors(ug.detect(recording, name)) + 2


@pytest.mark.parametrize("antennas", [2, 16], ids=["gamp", "ep"])
def test_they_are_left_out_of_the_learned_noise(antennas):
    recording = replace(padded(cell(antennas=antennas, users=120, frames=24), [24, 30]), noise_variance=None)
    found = learned(recording)
    assert found.noise_variance == pytest.approx(1, rel=0.12) and found.pilot_correlation is None


def test_they_neither_hide_drift_nor_pass_for_it():
    drifting = cell(frames=24, ramps=(-0.3, 0.3))
    whole, short = (learned(each).pilot_correlation for each in (drifting, padded(drifting, [30, 44, 36])))
    assert relative_error(short, whole) < 0.08
    assert np.linalg.eigvalsh(learned(padded(cell(), [30, 44, 36]), drift="learn").pilot_correlation)[-1] > 0.995 * 44


def test_a_plain_detector_is_told_that_it_gets_zeros():
    class Matched(ug.PlainDetector):
        def detect(self, problem):
            return (problem.pilots.mH @ problem.received[:, 0]).abs().sum(-1) - 20

    with pytest.warns(ug.DetectionWarning, match="gets missing symbols as zeros"):
        ug.detect(padded(cell(frames=4), [40]), Matched())


def test_the_padded_reference_recording():
    assert errors(ug.detect(shared_file("inputs/front_padded.npz"), "unfolded")) <= 42
