from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_gamp as ug
from unfolded_gamp import Fronthaul, InputError, Network, Simulator, load_scenario, make_detector
from unfolded_gamp.evaluation import oracle
from unfolded_gamp.evaluation.known_support import Directed, Isotropic, Samples, estimate_channels
from unfolded_gamp.evaluation.oracle import Oracle
from unfolded_gamp.scoring.metrics import measure_estimates

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
NETWORK = {"name": "small", "users_per_cell": 6, "pilot_length": 8, "antennas": 3, "p_active": 0.3, "shadowing_db": 4.0}
CELL = {"name": "cell", "users_per_cell": 80, "pilot_length": 24, "antennas": 4, "snr_db": 10.0}


class Case:
    def __init__(self, name, trials=2, frames=2, dtype=torch.float64, **changes):
        self.simulator = Simulator(load_scenario(name, **changes))
        self.deployment = self.simulator.deployment()
        self.model = self.simulator.channel_model(self.deployment)
        self.truth = self.simulator.told_the_truth(self.deployment)
        drift = {"pilot_correlation": self.model.pilot_correlation, "max_delay": self.model.max_delay}
        self.network = Network.build(replace(self.truth, **drift), dtype)
        self.draw = self.simulator.trials(self.deployment, "test", range(trials), frames)

    def estimate(self, seen=None):
        seen = self.network.observe(self.draw.received) if seen is None else seen
        return Oracle().estimate(self.simulator, self.deployment, self.network, seen, self.draw.activity)

    def nmse_db(self, result):
        scores = measure_estimates(self.deployment, result.estimates, self.draw.link_channels)
        return 10 * (scores["link_error"].sum() / scores["live_links"].sum()).log10().item()


def literal_mmse(case, received, activity):
    """One frame's [E, M], as cov(x, y)·cov(y)⁻¹·y over all L·M samples of an AP that are not zero."""
    truth, model, scenario = case.truth, case.model, case.simulator.scenario
    length, antennas = truth.pilot_length, truth.antennas
    pilots, gains = truth.pilots.numpy().astype(complex), truth.gains(slice(0, truth.n_aps)).numpy()
    link_of = {tuple(pair): number for number, pair in enumerate(truth.links.pairs.tolist())}
    time = (np.arange(length) - (length - 1) / 2) / length
    along = 1 / (1 + 2j * np.pi * scenario.delay_spread * (time[:, None] - time))
    with_middle = along[[(length - 1) // 2, length // 2]].mean(0)
    estimates = np.zeros((len(link_of), antennas), complex)
    for ap in range(truth.n_aps):
        total, crosses = truth.noise_variance[ap].item() * np.eye(length * antennas, dtype=complex), {}
        for user in np.flatnonzero(activity):
            turned = pilots[:, user] * np.exp(2j * np.pi * model.frequency_offsets[user].item() * time)
            sent = np.eye(length, k=-model.delays[user].item()) @ np.diag(turned)
            link, across = link_of.get((user, ap)), gains[user, ap] * np.eye(antennas)
            if link is not None and truth.links.covariances is not None:
                across = truth.links.covariances[link].numpy()
            total += np.kron(sent @ along @ sent.conj().T, across)
            if link is not None:
                crosses[link] = np.kron(with_middle @ sent.conj().T, across)
        samples = received[ap].astype(complex).ravel()
        kept = samples != 0
        solved = np.linalg.solve(total[np.ix_(kept, kept)], samples[kept])
        for link, cross in crosses.items():
            estimates[link] = cross[:, kept] @ solved
    return estimates


def assert_is_literal(case, tolerance=1e-4):
    result, draw = case.estimate(), case.draw
    frames = zip(draw.received.flatten(0, 1).numpy(), draw.activity.flatten(0, 1).numpy(), strict=True)
    expected = np.stack([literal_mmse(case, *frame) for frame in frames])
    # Link by link, so that a strong user does not hide the others.
    errors = np.linalg.norm(result.estimates.flatten(0, 1).numpy() - expected, axis=-1)
    assert expected.any() and (errors <= tolerance * np.linalg.norm(expected, axis=-1)).all()
    assert torch.equal(result.active, draw.activity) and result.converged.all()


@pytest.mark.quick
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"antennas": 1, "gain_error_db": 5.0},
        {"p_active": 0.05},
        {"angular_spread_deg": 10.0},
        {"angular_spread_deg": 5.0, "p_active": 0.05},
        {"delay_spread": 0.2},
        {"frequency_offset": 0.3, "max_delay": 2},
        {"delay_spread": 0.1, "antenna_correlation": 0.7, "max_delay": 1},
    ],
)
def test_it_is_the_literal_mmse_estimate(changes):
    case = Case(**NETWORK | changes)
    assert len(case.deployment.links) < case.deployment.n_users * case.deployment.n_aps
    assert_is_literal(case)


@pytest.mark.quick
@pytest.mark.parametrize("changes", [{}, {"angular_spread_deg": 10.0}])
def test_missing_symbols_and_dead_antennas_are_left_out(changes):
    case = Case(**NETWORK | changes)
    received = case.draw.received
    received[0, 0, :, 5:] = 0
    received[0, :, 1, :, 2] = 0
    received[1, 1, 3] = 0
    assert_is_literal(case)


def test_frames_do_not_depend_on_their_batch(monkeypatch):
    case = Case(**CELL, steady_share=0.8, impulse_rate=0.1)
    together = case.estimate().estimates
    monkeypatch.setattr(oracle, "_CPU_ENTRIES", 1)
    torch.testing.assert_close(case.estimate().estimates, together, rtol=1e-4, atol=0)


@pytest.mark.parametrize("changes", [{}, {"steady_share": 0.8, "clip_level": 1.0}])
def test_nobody_is_active(changes):
    case = Case(**NETWORK | changes)
    case.draw.activity[:] = False
    result = case.estimate()
    assert not result.estimates.any() and not result.active.any() and not result.diverged.any()


@pytest.mark.parametrize("changes", [{}, {"angular_spread_deg": 10.0}])
def test_near_users_do_not_drown_the_far_ones_in_single_precision(changes):
    case = Case(**NETWORK | changes | {"shadowing_db": 20.0, "p_active": 0.15}, dtype=torch.float32)
    heard = case.truth.links.gains[case.draw.activity.flatten(0, 1).any(0)[case.truth.links.users]]
    assert (heard / case.truth.noise_variance[0]).max() > 1e6 and heard.max() > 1e6 * heard.min()
    assert_is_literal(case, tolerance=2e-3)


def test_a_steady_part_gets_its_exact_posterior_mean():
    # With one sender, expectation propagation is exact. Here the phase is integrated on a grid.
    random = np.random.default_rng(0)
    pilot, steady, values = (random.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((3, 1), (1, 2), (3, 2)))
    pilot, fading = pilot / 3, 0.3 * np.eye(2)
    phases = np.exp(2j * np.pi * np.arange(500) / 500)
    signature = np.kron(pilot, np.eye(2))
    inverse = np.linalg.inv(signature @ fading @ signature.conj().T + np.eye(6))
    residuals = values.ravel() - phases[:, None] * (signature @ steady[0])
    weights = np.exp(-np.einsum("pi,ij,pj->p", residuals.conj(), inverse, residuals).real)
    expected = weights @ (phases[:, None] * steady + residuals @ (fading @ signature.conj().T @ inverse).T)
    pilots, total, parts, samples = (
        torch.from_numpy(each)[None] for each in (pilot, (fading + steady.T @ steady.conj())[None], steady, values)
    )
    ones = torch.ones(1, 1, 1, dtype=torch.float64)
    seen, nobody = Samples(samples, ones.expand(1, 3, 1) > 0, noise=ones), Isotropic(pilots, 0 * ones[0])
    (_, found), (_, linear) = (estimate_channels(seen, nobody, Directed(pilots, total, m)) for m in (parts, None))
    np.testing.assert_allclose(found[0, 0], expected / weights.sum(), rtol=1e-3)
    assert not np.allclose(found, linear, rtol=0.02)


@pytest.mark.parametrize(
    ("changes", "fronthaul", "output"),
    [
        (NETWORK | {"users_per_cell": 20, "pilot_length": 16}, Fronthaul(), None),
        ({"snr_db": 90.0}, Fronthaul(), None),
        ({"snr_db": 80.0, "angular_spread_deg": 0.0}, Fronthaul(), None),
        ({"rician_k": 10.0}, Fronthaul(), None),
        ({"steady_share": 1.0, "antennas": 1}, Fronthaul(), None),
        ({"steady_share": 0.99, "delay_spread": 0.02}, Fronthaul(), None),
        ({"channel_memory": 1.0, "delay_spread": 0.02}, Fronthaul(), None),
        ({"max_delay": 2, "timing_offset": 0.2}, Fronthaul(), None),
        ({"shortest_pilot": 16}, Fronthaul("qf", 3), None),
        ({}, Fronthaul("qf", 1), None),
        ({}, Fronthaul("qf", 3, quantiser="transform"), None),
        ({"impulse_rate": 0.1}, Fronthaul(), ug.Impulses((0, 25), (0.9, 0.1))),
        ({"impulse_rate": 0.1}, Fronthaul("qf", 5), ug.Impulses((0, 25), (0.9, 0.1))),
        ({"clip_level": 1.0}, Fronthaul(), ug.Clipping()),
        ({"clip_level": 1.0}, Fronthaul("qf", 4), ug.Clipping()),
    ],
)
def test_no_detector_that_is_told_the_truth_does_better(changes, fronthaul, output):
    case = Case(**changes if "name" in changes else CELL | changes, trials=3, frames=4, dtype=torch.float32)
    seen = fronthaul.observe(case.network, case.draw.received)
    bound = case.nmse_db(case.estimate(seen))
    for name in ("robust", "ep"):
        found = make_detector(name, model=ug.Model(output=output))(case.network, seen)
        # A detector that finds the support ties with it, but for the luck of these draws.
        assert bound < case.nmse_db(found) + 0.05


def test_no_tensor_is_made_on_the_default_device():
    case = Case(**NETWORK, trials=1, steady_share=0.5, delay_spread=0.05, clip_level=1.0, impulse_rate=0.1)
    seen = Fronthaul("qf", 4).observe(case.network, case.draw.received)
    with torch.device("meta"):
        found = case.estimate(seen)
    assert torch.equal(found.estimates, case.estimate(seen).estimates)


def test_it_refuses_to_run_without_the_truth():
    case = Case(**CELL)
    with pytest.raises(InputError, match=r"compare=\[oracle\]"):
        Oracle()(case.network, case.draw.received)
