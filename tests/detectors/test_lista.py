"""`lista` against a transcription with loops; its checkpoint; and the pilots that it refuses."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import covered_recording, moderate_recording, relative_error

import unfolded_gamp as ug
from unfolded_gamp.detectors.baselines.lista import ListaDetector
from unfolded_gamp.detectors.checkpoints import ENTRY
from unfolded_gamp.detectors.plain import Problem

LENGTH, USERS, ANTENNAS, FRAMES = 10, 18, 3, 3
OTHERS = "works only on the pilots that it was trained on"


def shaken(pilots, layers=4):
    """With weights that all differ, as after training."""
    detector = ListaDetector(layers).tie(torch.as_tensor(pilots))
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for values in detector.parameters():
            values += 0.2 * torch.randn(values.shape, generator=generator)
    return detector


def drawn(n_aps):
    """With several APs, user 0 is covered by none and user 1 by one."""
    random = np.random.default_rng(n_aps)

    def normal(*shape):
        return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)

    pilots = normal(LENGTH, USERS)
    pilots /= np.linalg.norm(pilots, axis=0)
    gains, noise = 10 ** random.uniform(0.5, 2, (USERS, n_aps)), 1.0 + np.arange(n_aps)
    if n_aps > 1:
        gains[0], gains[1, 1:] = 0, 0
    x = (random.random((FRAMES, USERS, 1, 1)) < 0.2) * np.sqrt(gains)[..., None]
    received = np.einsum("ln,tnum->tulm", pilots, x * normal(FRAMES, USERS, n_aps, ANTENNAS))
    received += np.sqrt(noise)[:, None, None] * normal(*received.shape)
    p_active = np.full(USERS, 0.2)
    return Problem(*map(torch.from_numpy, (pilots, received, gains, noise, p_active, p_active)))


def transcription(detector, problem, frame):
    """The log-odds, [N], and the estimates, [N, U, M]."""
    own = {name: values.detach().double().numpy() for name, values in detector.named_parameters()}
    noise, a = problem.noise_variance.numpy(), problem.pilots.numpy()
    y, g = problem.received[frame].numpy() / np.sqrt(noise)[:, None, None], problem.gains.numpy() / noise
    aps = range(len(noise))
    f = (own["whitening"][..., 0] + 1j * own["whitening"][..., 1]) / LENGTH
    w = f.conj().T @ f @ a
    diagonal = np.diag(w.conj().T @ a).real
    w = w / diagonal

    def power(u, x):
        return np.mean(np.abs(f @ (y[u] - a @ x[u])) ** 2)

    x = before = np.zeros((len(noise), USERS, ANTENNAS), complex)
    norms, load = np.zeros(USERS), np.zeros(len(noise))
    for number in range(detector.iterations):
        k = min(number, len(own["momenta"]) - 1)
        v = x + own["momenta"][k] * (x - before)
        step = np.exp(own["log_steps"][k]) / (1 + load)
        r = np.array([v[u] + step[u] * w.conj().T @ (y[u] - a @ v[u]) for u in aps])
        variance = np.array([power(u, v) / diagonal.mean() + 1e-6 for u in aps])
        kept = np.zeros((len(noise), USERS))
        for n in np.flatnonzero(g.any(1)):
            theta = step * np.exp(own["log_thresholds"][k]) / (1 + np.exp(own["log_selections"][k]) * norms[n])
            rms = np.linalg.norm(r[:, n], axis=1) / np.sqrt(ANTENNAS * variance)
            if len(noise) == 1:
                kept[:, n], norms[n] = max(1 - theta[0] / rms[0], 0), max(rms[0] - theta[0], 0)
                continue
            trust = g[n] / (g[n] + variance * np.exp(2 * own["knees"][k]))
            share = trust / trust.sum()
            total = np.sum(share * rms**2)
            rho = share * np.maximum(np.sqrt(total) - theta, 0) * total / np.sum(share**2 * rms**2)
            kept[:, n], norms[n] = rho / (rho + theta), rho.sum()
        before, x, load = x, r * kept[..., None], kept.sum(1) / LENGTH

    c = own["readout"]
    scores, means = np.full(USERS, np.log(0.2 / 0.8) + 3 * c[4]), np.zeros((USERS, len(noise), ANTENNAS), complex)
    for u in aps:
        factor = np.exp(c[0] + (1 + c[1]) * min(load[u], 1.5))
        r = x[u] + factor * w.conj().T @ (y[u] - a @ x[u])
        silent = factor**2 * power(u, x) / diagonal * np.exp(c[2] + c[3] * min(load[u], 1.5))
        active = silent + g[:, u]
        scores += np.linalg.norm(r, axis=1) ** 2 * (1 / silent - 1 / active) - ANTENNAS * np.log(active / silent)
        means[:, u] = r * (g[:, u] / active * np.sqrt(noise[u]))[:, None]
    return scores, means / (1 + np.exp(-scores))[:, None, None]


@pytest.mark.quick
@pytest.mark.parametrize(("n_aps", "depth"), [(1, 4), (3, 4), (3, 2), (1, 7)])
def test_it_agrees_with_a_transcription(n_aps, depth):
    problem = drawn(n_aps)
    detector = shaken(problem.pilots).double()
    detector.iterations = depth
    scores, estimates = (values.detach().numpy() for values in detector.detect(problem))
    for frame in range(FRAMES):
        expected_scores, expected = transcription(detector, problem, frame)
        np.testing.assert_allclose(scores[frame], expected_scores, rtol=1e-7, atol=1e-7)
        np.testing.assert_allclose(estimates[frame], expected, atol=1e-7)


def test_gradients_are_finite_with_an_uncovered_user_and_a_blank_frame():
    problem = drawn(3)
    problem.received[1] = 0
    detector = shaken(problem.pilots)
    scores, estimates = detector.detect(problem)
    (scores.tanh().sum() + torch.view_as_real(estimates).square().sum()).backward()
    assert all(values.grad.isfinite().all() and values.grad.any() for values in detector.parameters())


def test_it_counts_its_multiplications():
    problem, links = drawn(3), 3 * USERS - 5
    assert shaken(problem.pilots).multiplications(problem) == (2 * links + 3 * LENGTH / 4) * LENGTH * ANTENNAS


def test_a_checkpoint_holds_the_pilots_and_the_weights(tmp_path):
    recording, path = covered_recording(0), tmp_path / "lista.ckpt"
    detector = shaken(recording.pilots)
    ug.save_detector(path, detector)
    entry = torch.load(path, weights_only=True)[ENTRY]
    assert entry["format_version"] == 6
    assert relative_error(entry["pilots"].numpy(), recording.pilots / np.linalg.norm(recording.pilots, axis=0)) < 1e-6
    expected = ug.detect(recording, detector).llr
    for name in ("lista", "unfolded", ListaDetector(4)):
        loaded = ug.make_detector(name, path)
        assert loaded.describe() == detector.describe()
        np.testing.assert_array_equal(ug.detect(recording, loaded).llr, expected)
    detector.iterations = 2
    cut = ug.detect(recording, "lista", checkpoint=path, iterations=2).llr
    np.testing.assert_array_equal(cut, ug.detect(recording, detector).llr)
    assert not np.allclose(cut, expected)


def test_its_description_follows_the_pilots_and_the_weights():
    pilots = torch.as_tensor(covered_recording(0).pilots)
    # The sign of a pilot leaves the first weights as they are.
    detectors = [ListaDetector(4), ListaDetector(4).tie(pilots), ListaDetector(4).tie(-pilots), shaken(pilots)]
    assert len({str(each.describe()) for each in detectors}) == 4


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda entry: entry.pop("pilots"), "is incomplete"),
        (lambda entry: entry.update(pilots=entry["pilots"][:5]), "do not fit"),
        (lambda entry: entry.update(pilots=entry["pilots"] * torch.nan), "finite matrix"),
        (lambda entry: entry.update(format_version=7), "upgrade"),
    ],
)
def test_a_damaged_checkpoint_is_refused(tmp_path, damage, message):
    path = tmp_path / "lista.ckpt"
    ug.save_detector(path, shaken(covered_recording(0).pilots))
    content = torch.load(path, weights_only=True)
    damage(content[ENTRY])
    torch.save(content, path)
    with pytest.raises(ug.InputError, match=message):
        ug.make_detector("lista", path)


@pytest.mark.parametrize(
    "options", [{}, {"window": {"streaming": True}}, {"fronthaul": ug.Fronthaul("qf", 6)}], ids=["", "stream", "qf"]
)
@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
def test_other_pilots_are_refused(options):
    recording = moderate_recording(0)
    detector = shaken(recording.pilots)
    assert np.isfinite(ug.detect(recording, detector, **options).llr).all()
    swapped = replace(recording, pilots=recording.pilots[:, [*range(38), 39, 38]])
    for other, what in (
        (swapped, "others of that size"),
        (moderate_recording(0, users=41), r"others \(L=24, N=41\)"),
        (moderate_recording(0, length=25), r"others \(L=25, N=40\)"),
    ):
        with pytest.raises(ug.InputError, match=f"{OTHERS}.*{what}"):
            ug.detect(other, detector, **options)


def test_it_leaves_out_the_symbols_that_late_devices_add():
    recording = covered_recording(0)
    detector = shaken(recording.pilots)
    late = replace(
        recording, received=np.pad(recording.received, [(0, 0), (0, 0), (0, 2), (0, 0)], "edge"), max_delay=2
    )
    with pytest.warns(ug.DetectionWarning) as caught:
        found = ug.detect(late, detector)
    assert any("does not model late devices" in str(each.message) for each in caught)
    np.testing.assert_allclose(found.llr, ug.detect(recording, detector).llr, atol=1e-3)


@pytest.mark.quick
def test_refusals(tmp_path):
    with pytest.raises(ug.InputError, match="must be trained on the pilots first"):
        ug.detect(covered_recording(0), "lista")
    with pytest.raises(ug.InputError, match="lista takes one that train wrote"):
        ug.make_detector("lista", "general")
    with pytest.raises(ug.InputError, match="neither a file"):
        ug.make_detector("lista", tmp_path / "absent.ckpt")
    ug.save_detector(tmp_path / "lista.ckpt", shaken(covered_recording(0).pilots))
    for checkpoint in (None, tmp_path / "lista.ckpt"):
        with pytest.raises(ug.InputError, match="runs all its layers"):
            ug.make_detector("lista", checkpoint, tolerance=0.1)
