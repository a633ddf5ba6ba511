from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_gamp as ug
from unfolded_gamp import Fronthaul, Network, Simulator, Window, load_scenario, make_detector
from unfolded_gamp.detectors.baselines.base import Baseline
from unfolded_gamp.evaluation.complexity import complexity_of, operation_counts
from unfolded_gamp.evaluation.oracle import Oracle
from unfolded_gamp.model.activity.markov import MarkovTraffic
from unfolded_gamp.model.activity.neural import NeuralTraffic
from unfolded_gamp.model.channel.isotropic import IsotropicPrior
from unfolded_gamp.receiver.receiver import Receiver

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
aten = torch.ops.aten


class Products(TorchDispatchMode):
    """The complex multiplications in matrix products, factorisations and triangular solves."""

    total = 0.0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, kind = function(*args, **(kwargs or {})), function.overloadpacket
        if kind in (aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.baddbmm_):
            self.total += result.numel() * args[-1].shape[-2] * (1 if result.is_complex() else 1 / 4)
        elif kind is aten.linalg_cholesky_ex:
            self.total += args[0].numel() * args[0].shape[-1] / 6
        elif kind is aten.linalg_solve_triangular:
            self.total += result.numel() * args[0].shape[-1] / 2
        return result


def case(name="cell", frames=4, **changes):
    simulator = Simulator(load_scenario(name, **changes))
    deployment = simulator.deployment()
    network = Network.build(simulator.told_the_drift(deployment), torch.float64)
    return simulator, deployment, network, simulator.trials(deployment, "test", [0], frames)


def measured_over_stated(receiver, network, draw, decided):
    """For a run that is worth ``decided`` frames. The first forms what a deployment keeps."""
    for _ in range(2):
        with Products() as products:
            parts = list(receiver.decide(network, draw.received.unbind(1), draw.received.shape[1]))
    stated = complexity_of(receiver, network, draw)
    iterations = torch.cat([part.iterations for part in parts]).double().mean().item()
    return products.total / (decided * (stated["per_iteration"] * iterations + stated["beside_iterations"]))


@pytest.mark.quick
def test_operation_counts_by_hand():
    deployment = Simulator(
        load_scenario("small", users_per_cell=4, pilot_length=8, antennas=2, coverage_radius=9.0)
    ).deployment()
    found = operation_counts(deployment, Window())
    assert found["vamp"] == 6272 + 1568 + 5488 + 686 + 112 + 175 == found["si_amp"] - 28
    assert found["cs_mmv_gamp"] == 6272 + 476 + 2646 + 126
    assert found["analytic"] == 2 * (6272 + 476 + 2646 + 665)


@pytest.mark.quick
def test_the_papers_formulas_hold_where_ours_run_on_the_same_links():
    _, deployment, network, draw = case(users_per_cell=20)
    window = Window(size=6, step=2)
    papers = operation_counts(deployment, window)
    # The paper's runs frame by frame. Ours shares the window of `analytic`, for the estimate of the noise.
    papers["cs_mmv_gamp"] *= 3
    for name, count in papers.items():
        found = complexity_of(Receiver(make_detector(name), window), network, draw)
        assert found == {"per_iteration": pytest.approx(count), "beside_iterations": 0, "trained_parameters": 0}


LONG = {"users_per_cell": 200, "pilot_length": 64, "snr_db": 0.0}
ONE_ANTENNA = {"users_per_cell": 400, "pilot_length": 200, "snr_db": -5.0, "antennas": 1}
BEAMS = {"angular_spread_deg": 10.0, "known_covariances": True}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("robust", ONE_ANTENNA),
        ("robust", LONG | {"antennas": 8}),
        ("robust", LONG | {"antennas": 1, "delay_spread": 0.2, "max_delay": 1}),
        ("robust", LONG | BEAMS | {"antennas": 4}),
        ("ep", LONG | {"antennas": 2}),
        ("ep", LONG | {"antennas": 2, "users_per_cell": 40}),
        ("ep", LONG | BEAMS | {"antennas": 2}),
        ("unfolded", ONE_ANTENNA),
        ("unfolded", LONG | {"antennas": 4}),
        ("unfolded", LONG | {"antennas": 16}),
        ("unfolded", LONG | {"name": "small", "antennas": 1, "users_per_cell": 60, "coverage_radius": 9.0}),
    ],
)
def test_layers_are_counted_as_they_run(name, changes):
    *_, network, draw = case(**changes)
    receiver = Receiver(make_detector(name, iterations=10, tolerance=0), workers=1)
    # What is not a product, a few for each link against 2·L, makes up the rest.
    assert 0.85 < measured_over_stated(receiver, network, draw, decided=2) < 1.02


def test_analytic_runs_a_quarter_more_than_the_paper_counts():
    # The paper leaves out the two real products of |A|² with the variances.
    *_, network, draw = case(**LONG)
    receiver = Receiver(make_detector("analytic", iterations=30, tolerance=0), workers=1)
    assert 1.12 < measured_over_stated(receiver, network, draw, decided=2) < 1.25


@pytest.mark.parametrize("name", ["robust", "unfolded"])
def test_a_stream_is_counted_as_it_runs(name):
    *_, network, draw = case(**ONE_ANTENNA, frames=6)
    window = Window(size=4, step=1, offset=1, streaming=True, segment=0)
    receiver = Receiver(make_detector(name), window, stream_iterations=5, workers=1)
    assert 0.85 < measured_over_stated(receiver, network, draw, decided=6 + window.lag) < 1.02


def test_the_passes_of_a_traffic_model_are_counted():
    *_, network, draw = case(**ONE_ANTENNA, frames=8)
    receiver = Receiver(make_detector("robust", iterations=10, tolerance=0), workers=1, traffic=MarkovTraffic())
    assert 0.85 < measured_over_stated(receiver, network, draw, decided=8) < 1.02


# Our covariance detector gathers its updates in groups, which is quicker and takes more products.
@pytest.mark.parametrize(
    ("name", "least", "most"), [("vamp", 0.95, 1.05), ("si_amp", 0.95, 1.05), ("covariance", 1, 2)]
)
def test_framewise_detectors_are_counted_as_they_run(name, least, most):
    *_, network, draw = case(**LONG, antennas=4, frames=1)
    receiver = Receiver(make_detector(name, iterations=3, tolerance=0), workers=1)
    assert least < measured_over_stated(receiver, network, draw, decided=1) < most


def test_the_oracle_is_counted_as_it_runs():
    simulator, deployment, network, draw = case(**LONG, antennas=4, frames=1)
    with Products() as products:
        Oracle().estimate(simulator, deployment, network, network.observe(draw.received), draw.activity)
    assert products.total == pytest.approx(complexity_of(Receiver(Oracle()), network, draw)["per_iteration"], rel=0.02)


def test_local_decisions_refine_every_link_as_a_user():
    *_, network, draw = case("small", users_per_cell=10)
    central, local = (
        complexity_of(Receiver(make_detector("analytic"), fronthaul=fronthaul), network, draw)["per_iteration"]
        for fronthaul in (Fronthaul(), Fronthaul("df", 4))
    )
    assert local - central == pytest.approx(2 * 67 / 4 * (network.n_links - network.n_users))


@pytest.mark.parametrize(
    ("options", "antennas", "layers"),
    [
        ({}, 1, 10),
        ({}, 4, 12),
        ({}, 16, 5),
        ({"iterations": 3}, 1, 3),
        ({"iterations": 30}, 1, 10),
        ({"checkpoint": "untrained"}, 4, 0),
        ({"checkpoint": "neutral"}, 4, 0),
    ],
)
def test_only_the_trained_controls_that_run_count(options, antennas, layers):
    *_, network, draw = case(**LONG, antennas=antennas)
    found = complexity_of(Receiver(make_detector("unfolded", **options)), network, draw)
    assert found["trained_parameters"] == 10 * layers


def test_one_stack_counts_once_it_has_moved():
    *_, network, draw = case()
    detector = make_detector("unfolded", "neutral", iterations=4)
    with torch.no_grad():
        next(detector.parameters())[0] = 0.9
    assert complexity_of(Receiver(detector), network, draw)["trained_parameters"] == 40


class Weighted(Baseline):
    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.ones(3, 5, dtype=torch.complex64))

    def detect(self, problem):
        raise AssertionError("counting runs no detector")


class Counted(Weighted):
    def multiplications(self, problem):
        _, n_aps, length, antennas = problem.received.shape
        return n_aps * length * antennas


class OwnPrior(IsotropicPrior, torch.nn.Module):
    def __init__(self):
        torch.nn.Module.__init__(self)
        self.weights = torch.nn.Parameter(torch.ones(7))


class Plain(ug.PlainDetector):
    detect = Weighted.detect


def test_a_users_own_code_has_its_weights_counted_and_no_guess_at_its_work():
    *_, network, draw = case()
    robust, traffic = Receiver(make_detector("robust")), NeuralTraffic()
    for receiver, expected in [
        (Receiver(Counted()), [30 * 8, 0, 30]),
        (Receiver(Weighted()), [None, None, 30]),
        (Receiver(Plain()), [None, None, 0]),
        (Receiver(make_detector("robust", prior=OwnPrior())), [None, None, 7]),
        (replace(robust, traffic=traffic), [None, None, sum(each.numel() for each in traffic.parameters())]),
    ]:
        assert list(complexity_of(receiver, network, draw).values()) == expected
