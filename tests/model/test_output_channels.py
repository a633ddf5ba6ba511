"""Impulses and clipping as parts of the model."""

import io

import numpy as np
import pytest
import torch
from conftest import relative_error, tiny_case
from drawn import errors
from front_ends import cell, clipped, padded, with_impulses
from scipy.stats import norm
from test_devices import OneDevice, on_meta

import unfolded_gamp as ug
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.model.output.clipping import Clipping, clipped_sides
from unfolded_gamp.model.output.impulses import Impulses
from unfolded_gamp.model.saved.parts import Packer, Unpacker

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
LEVELS_DB, WEIGHTS = [1, 8, 20], [0.7, 0.2, 0.1]
# Two antennas, whose I and Q are clipped at ±3.
RECEIVED = np.array([[3 + 0.5j, -1 + 2j], [3 - 3j, 0.2 + 3j], [-2.5 + 1j, -3 - 0.1j]])
PREDICTED = np.array([[1 + 1j, -1.5 + 1j], [4 + 1j, -2 + 2.5j], [2 + 1j, -5 + 2j]])
VARIANCE = np.array([[1.5], [2.0], [0.8]])


def by_quadrature(levels_db, shared, limit):
    """The posterior of u ~ CN(PREDICTED, VARIANCE), for y = clip(u + impulse). Given a level, all parts are apart."""
    grid = np.linspace(-14, 14, 20001)
    received, predicted = (np.stack([each.real, each.imag], -1)[..., None] for each in (RECEIVED, PREDICTED))
    prior = norm.pdf(grid, predicted, np.sqrt(VARIANCE / 2)[..., None, None])
    masses, means, squares = [], [], []
    for level, weight in zip(levels_db, WEIGHTS, strict=False):
        deviation = np.sqrt((10 ** (level / 10) - 1) / 2)
        beyond = norm.cdf((np.sign(received) * grid - limit) / deviation)
        joint = prior * np.where(abs(received) >= limit, beyond, norm.pdf(received, grid, deviation)) * 14e-4
        mass = joint.sum(-1).prod(-1)
        masses.append(weight * (mass.prod(-1, keepdims=True) if shared else mass))
        means.append((joint @ grid / joint.sum(-1)) @ [1, 1j])
        squares.append((joint @ grid**2 / joint.sum(-1)).sum(-1))
    shares = np.array(masses) / sum(masses)
    mean = (shares * means).sum(0)
    return mean, (shares * squares).sum(0) - abs(mean) ** 2


@pytest.mark.quick
@pytest.mark.parametrize(
    ("part", "reference"),
    [
        (Impulses(LEVELS_DB, WEIGHTS), (LEVELS_DB, False, np.inf)),
        (Impulses(LEVELS_DB, WEIGHTS, shared=True), (LEVELS_DB, True, np.inf)),
        (Clipping(), ([4e-5], False, 3)),
        (Clipping(Impulses(LEVELS_DB, WEIGHTS)), (LEVELS_DB, False, 3)),
        (Clipping(Impulses(LEVELS_DB, WEIGHTS, shared=True)), (LEVELS_DB, True, 3)),
    ],
)
def test_the_posterior_is_that_of_quadrature(part, reference):
    found = part(*map(torch.tensor, (RECEIVED, PREDICTED, VARIANCE)))
    for values, expected in zip(found, by_quadrature(*reference), strict=True):
        np.testing.assert_allclose(values.detach(), expected, atol=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize("part", [Clipping(), Impulses(), Clipping(Impulses(shared=True))])
@pytest.mark.parametrize("distance", [-1e6, -30, 30, 1e6])
def test_values_and_gradients_hold_far_from_the_prediction(part, distance):
    received = torch.tensor(RECEIVED, dtype=torch.complex64)
    predicted = (received + distance).requires_grad_()
    mean, variance = part(received, predicted, torch.ones(3, 1))
    (mean.abs() + variance).sum().backward()
    assert mean.isfinite().all() and variance.isfinite().all() and predicted.grad.isfinite().all()


@pytest.mark.quick
def test_only_ties_at_an_extreme_are_clipped():
    samples = torch.tensor([[7 + 1j, 2 + 2j], [7 - 8j, 1 + 1j], [-8 + 1j, 1 - 5j], [0, 0]])
    assert clipped_sides(samples).nonzero().tolist() == [
        [0, 0, 0],
        [0, 1, 0],
        [0, 1, 1],
        [1, 0, 0],
        [1, 0, 1],
        [2, 0, 0],
    ]
    assert clipped_sides(samples)[2, 0, 0] == -1
    assert not clipped_sides(torch.randn(5, 20, 2, dtype=torch.complex128)).any()


@pytest.mark.parametrize(
    "arguments", [([0, 10], [1]), ([], []), ([-3], [1]), ([0, 10], [1, 0]), ([0, np.nan], [1, 1]), ("loud", [1])]
)
def test_bad_levels_are_refused(arguments):
    with pytest.raises(ug.InputError, match="impulses"):
        Impulses(*arguments)


FAULTS = {
    "impulses": (with_impulses, lambda: Impulses([0, 30], [92, 8])),
    "bursts": (lambda each: with_impulses(each, shared=True), lambda: Impulses([0, 30], [92, 8], shared=True)),
    "clipping": (clipped, Clipping),
    "all": (
        lambda each: padded(clipped(with_impulses(each), 1.5), [44, 38]),
        lambda: Clipping(Impulses([0, 30], [92, 8])),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("name", "antennas"), [("robust", 1), ("robust", 4), ("ep", 2), ("unfolded", 4)])
def test_the_right_part_removes_errors(fault, name, antennas):
    spoil, part = FAULTS[fault]
    recording = spoil(cell(antennas=antennas, users=120))
    blind, right = (
        errors(ug.detect(recording, name, model=ug.Model(output=each), drift="none")) for each in (None, part())
    )
    assert right < 0.75 * blind


@pytest.mark.parametrize("name", ["robust", "ep"])
def test_it_serves_the_steps_in_beams(name):
    options = {"users_per_cell": 100, "pilot_length": 40, "antennas": 4, "angular_spread_deg": 5.0}
    deployment, network, trials = tiny_case(dtype=torch.float32, tiers=1, known_covariances=True, **options)
    assert network.directional
    hit = torch.rand(trials.received.shape) < 0.05
    impulses = 100 * deployment.noise_variance.sqrt()[:, None, None] * torch.randn_like(trials.received) * hit
    spoilt, part = trials.received + impulses, Impulses([0, 40], [95, 5])
    with torch.no_grad():
        best, blind, right = (
            (ug.make_detector(name, model=ug.Model(output=output))(network, samples).active != trials.activity).sum()
            for output, samples in ((None, trials.received), (None, spoilt), (part, spoilt))
        )
    assert right <= 1.5 * best + 3 < blind / 2


def test_an_own_part_that_returns_variances_is_one_of_ours():
    class Own(ug.OutputChannel):
        def forward(self, received, predicted, variance):
            totals = torch.stack([variance, variance + 999])
            odds = -(received - predicted).abs().square() / totals - totals.log()
            shares = (odds + torch.tensor([0.9, 0.1]).log().view(2, *[1] * variance.ndim)).softmax(0)
            means = predicted + variance / totals * (received - predicted)
            mean = (shares * means).sum(0)
            return mean, (shares * (variance * (1 - variance / totals) + (means - mean).abs().square())).sum(0)

    recording = with_impulses(cell(frames=4))
    own, ours = (ug.detect(recording, model=ug.Model(output=each)).llr for each in (Own(), Impulses([0, 30], [9, 1])))
    assert relative_error(own, ours) < 1e-3


@pytest.mark.parametrize("name", ["robust", "ep", "unfolded"])
def test_a_saved_stream_goes_on_exactly(name):
    spoil, part = FAULTS["all"]
    recording = spoil(cell(frames=5))
    network, detector = ug.Network.build(recording.deployment()), ug.make_detector(name, model=ug.Model(output=part()))
    first, second = (ug.StreamingDetector(detector, network, check_fit=False) for _ in range(2))
    for frame in recording.received[:3]:
        first.push(frame)
    torch.save(first.state_dict(), file := io.BytesIO())
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    expected, found = (
        Detection.in_sequence([*map(stream.push, recording.received[3:]), stream.flush()]) for stream in (first, second)
    )
    assert torch.equal(found.llr, expected.llr)


def test_a_file_holds_it_with_its_trained_weights(tmp_path):
    part = Clipping(Impulses(np.array([0, 12.5, 30]), [90, 6, 4], shared=True))
    part.impulses.log_weights.data += torch.tensor([0, 1, -1])
    packer = Packer()
    place = packer.add(part)
    torch.save(packer.packed, tmp_path / "part.pt")
    unpacker = Unpacker(torch.load(tmp_path / "part.pt", weights_only=True), "part.pt")
    ug.save_detector(tmp_path / "detector.ckpt", ug.make_detector("unfolded", model=ug.Model(output=part)))
    given = [torch.tensor(each) for each in (RECEIVED, PREDICTED, VARIANCE)]
    in_checkpoint = ug.make_detector("unfolded", tmp_path / "detector.ckpt").model.output
    for copy in (unpacker.load(place, unpacker.build(place)), in_checkpoint):
        assert all(map(torch.equal, copy(*given), part(*given)))


@pytest.mark.parametrize(("length", "antennas"), [(44, 1), (44, 4), (20, 4)])
def test_the_decisions_train_its_weights(length, antennas):
    recording = padded(clipped(with_impulses(cell(length, 100, antennas, frames=4)), 2), [length, length - 4])
    impulses = Impulses([0, 30], [1, 1e-6])
    detector = ug.make_detector("unfolded", iterations=4, model=ug.Model(output=Clipping(impulses)))
    llr = detector(ug.Network.build(recording.deployment()), recording.received[None]).llr
    torch.nn.functional.binary_cross_entropy_with_logits(llr[0], torch.tensor(recording.activity).float()).backward()
    assert all(each.grad.isfinite().all() for each in detector.parameters() if each.grad is not None)
    assert impulses.log_weights.grad[1] < 0


@pytest.mark.parametrize("length", [16, 40])
def test_it_never_waits_for_the_device_or_leaves_it(length):
    _, network, trials = tiny_case(antennas=2, pilot_length=length, dtype=torch.float32)
    detector = ug.make_detector("unfolded", iterations=2, model=ug.Model(output=Clipping(Impulses()))).to("meta")
    network, received = on_meta(network), trials.received.to("meta")
    with OneDevice():
        assert detector(network, received).llr.is_meta


def test_an_exported_detector_keeps_it_and_finds_missing_symbols():
    recording = padded(clipped(with_impulses(cell(16, 40, frames=4))), [16, 16, 16, 12])
    network, received = (
        ug.Network.build(recording.deployment()),
        torch.tensor(recording.received).view(2, 1, 2, 1, 16, 4),
    )

    class Llrs(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.detector = ug.make_detector("unfolded", iterations=2, model=ug.Model(output=Clipping(Impulses())))

        def forward(self, samples):
            return self.detector(network, samples).llr

    module = Llrs()
    program = torch.export.export(module, (received[0],), strict=False)
    torch.testing.assert_close(program.module()(received[1]), module(received[1]), rtol=1e-3, atol=1e-3)
