"""A `Denoiser` sees plain tensors, and stands in for a prior in every layer."""

from dataclasses import replace

import pytest
import torch
from conftest import decide, relative_error, tiny_case
from own_parts import Cautious, Gaussian, ScaledGain

import unfolded_gamp as ug
from unfolded_gamp.receiver.receiver import Receiver

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
NETWORKS = {
    "gamp": {"pilot_length": 40},
    "mixed": {"pilot_length": 36, "antennas": 2},
    "ep": {"antennas": 2},
    "ep_array": {"antennas": 8},
}


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("name", ["robust", "ep", "unfolded"])
@pytest.mark.parametrize("regime", NETWORKS)
def test_the_gaussian_denoiser_is_the_built_in_prior(regime, name, streaming):
    _, network, draw = tiny_case(windows=1, **NETWORKS[regime])
    own, built_in = (
        decide(Receiver(ug.make_detector(name, prior=prior), ug.Window(streaming=streaming)), network, draw.received)
        for prior in (Gaussian(), None)
    )
    assert torch.equal(own.active, built_in.active) and own.active.any()
    assert relative_error(own.llr, built_in.llr) < 1e-6 and relative_error(own.estimates, built_in.estimates) < 1e-6


@pytest.mark.parametrize("changes", [{}, {"frequency_offset": 0.3}, {"max_delay": 1}])
def test_so_it_is_under_drift_and_with_missing_frames(changes):
    simulator = ug.Simulator(ug.load_scenario("small", users_per_cell=30, pilot_length=36, antennas=2, **changes))
    deployment = simulator.deployment()
    received = simulator.trials(deployment, "test", [0], 4).received
    received[:, 1, 2:] = 0
    network = ug.Network.build(simulator.told_the_drift(deployment), "float64")
    with torch.no_grad():
        own, built_in = (ug.RobustDetector(12, 0, prior=prior)(network, received) for prior in (Gaussian(), None))
    assert relative_error(own.llr, built_in.llr) < 1e-6


def test_a_dead_antenna_does_not_count_against_a_link():
    _, network, draw = tiny_case(pilot_length=36, antennas=3)
    draw.received[..., 1] = 0
    with torch.no_grad():
        own, built_in = (ug.RobustDetector(prior=prior)(network, draw.received) for prior in (Gaussian(), None))
    assert relative_error(own.llr, built_in.llr) < 1e-6


@pytest.mark.parametrize(("antennas", "most"), [(1, 1e-9), (2, 0.03)])
def test_in_the_papers_form_it_still_sees_all_antennas(antennas, most):
    class Counting(Gaussian):
        def forward(self, r, tau, gain):
            assert r.shape == (*tau.shape, antennas) and gain.shape == tau.shape and (gain > 0).all()
            return super().forward(r, tau, gain)

    _, network, draw = tiny_case(pilot_length=60, antennas=antennas)
    with torch.no_grad():
        own, built_in = (ug.UnfoldedDetector(40, prior=prior)(network, draw.received) for prior in (Counting(), None))
    assert (own.llr.sigmoid() - built_in.llr.sigmoid()).abs().mean() < most


@pytest.mark.parametrize("regime", NETWORKS)
def test_its_gradient_matches_finite_differences(regime):
    _, network, draw = tiny_case(windows=1, **NETWORKS[regime])
    detector = ug.make_detector("unfolded", iterations=3, prior=ScaledGain()).double()
    weight = detector.model.channel.log_factor

    def loss(shift=0.0):
        weight.data += shift
        return detector(network, draw.received).llr.sigmoid().sum()

    loss().backward()
    assert any(weight is each for each in detector.parameters())
    assert (loss(1e-6) - loss(-2e-6)).item() / 2e-6 == pytest.approx(weight.grad.item(), rel=1e-3)


@pytest.mark.parametrize("streaming", [False, True])
def test_each_layer_may_have_its_own_weights(streaming):
    _, network, draw = tiny_case(windows=1, antennas=2)
    prior = ug.PerLayer(ScaledGain(), 3)

    def llr(prior):
        receiver = Receiver(ug.EpDetector(5, 0, prior=prior), ug.Window(streaming=streaming))
        return decide(receiver, network, draw.received).llr

    assert len(list(ug.EpDetector(prior=prior).parameters())) == 3 and torch.equal(llr(prior), llr(ScaledGain()))
    for copy in prior.copies:
        before = llr(prior)
        copy.log_factor.data += 1
        assert relative_error(llr(prior), before) > 1e-6


MISTAKES = {
    "must return three tensors": lambda evidence, mean, variance: mean,
    r"must return the evidence \[\.\.\.\]": lambda evidence, mean, variance: (evidence[..., None], mean, variance),
    "must return the mean": lambda evidence, mean, variance: (evidence, mean[..., 0], variance),
    "must return the variance .* but returned float": lambda evidence, mean, variance: (evidence, mean, 1.0),
    "a complex mean": lambda evidence, mean, variance: (evidence, mean.real, variance),
    "gave NaN": lambda evidence, mean, variance: (evidence.log(), mean, variance),
    "negative variance": lambda evidence, mean, variance: (evidence, mean, -variance),
}


@pytest.mark.quick
@pytest.mark.parametrize("words", MISTAKES)
def test_a_denoisers_mistake_is_named(words):
    class Mine(Gaussian):
        def forward(self, r, tau, gain):
            return MISTAKES[words](*super().forward(r, tau, gain))

    _, network, draw = tiny_case(antennas=2)
    with pytest.raises(ug.InputError, match=f"Mine.*{words}"):
        ug.RobustDetector(prior=Mine())(network, draw.received)


@pytest.mark.parametrize(
    ("words", "spoil"), [("gave NaN", lambda values: values * torch.nan), ("must return", lambda values: values[0])]
)
def test_so_is_that_of_a_prior_a_step_or_an_output_channel(words, spoil):
    class Prior(ug.IsotropicPrior):
        def likelihood(self, block, extrinsic, scale):
            slab = super().likelihood(block, extrinsic, scale)
            return replace(slab, evidence=spoil(slab.evidence))

    class Step(ug.PooledGamp):
        def recall(self, block, seen, messages):
            extrinsic = super().recall(block, seen, messages)
            return extrinsic._replace(mean=spoil(extrinsic.mean))

    class Output(ug.OutputChannel):
        def forward(self, received, predicted, variance):
            return spoil(received)

    _, network, draw = tiny_case(antennas=2)
    detectors = {
        "Prior": ug.RobustDetector(prior=Prior()),
        "Step": ug.LayeredDetector(ug.Recipe("mine", (Step(),), ug.IsotropicPrior())),
        "Output": ug.make_detector(model=ug.Model(output=Output())),
    }
    for name, detector in detectors.items():
        with pytest.raises(ug.InputError, match=f"{name} {words}"):
            detector(network, draw.received)


def test_an_overflow_is_not_blamed_on_the_denoiser():
    _, network, draw = tiny_case(dtype=torch.float32, pilot_length=40)
    assert ug.RobustDetector(5, prior=Gaussian())(network, 1e25 * draw.received).diverged.all()


def test_equal_steps_keep_their_own_weights():
    detector = ug.LayeredDetector(ug.Recipe("mine", (Cautious(), Cautious()), ug.IsotropicPrior()), 4)
    assert len(list(detector.parameters())) == 2
