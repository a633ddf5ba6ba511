"""One layer, one loop, one table: steps hand over to each other, and what a user sets takes effect."""

import copy
import itertools
import pickle
from dataclasses import replace

import pytest
import torch
from conftest import decide, moderate_recording, relative_error, tiny_case

import unfolded_gamp as ug
from unfolded_gamp.gamp.controls import HIGHEST, LOWEST
from unfolded_gamp.gamp.steps.ep import PooledEp
from unfolded_gamp.gamp.steps.serial import SerialGamp
from unfolded_gamp.receiver.receiver import Receiver

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
STEPS = {"pooled": ug.PooledGamp(), "serial": SerialGamp((0, 1, 0, 2)), "ep": PooledEp()}


class Weaker(ug.IsotropicPrior):
    def likelihood(self, block, extrinsic, scale):
        return ug.gaussian_slab(extrinsic.mean, extrinsic.variance, block.gains / 2, extrinsic.antennas, scale)


def llr_after(steps):
    recording = moderate_recording(7, users=150, aps=2, length=40)
    recipe = ug.Recipe("mine", tuple(steps), ug.IsotropicPrior())
    detector = ug.LayeredDetector(recipe, len(steps), learn_noise=False)
    return detector(ug.Network.build(recording.deployment(), "float64"), torch.tensor(recording.received)[None]).llr


def test_the_serial_schedule_reaches_the_fixed_point_of_gamp():
    torch.testing.assert_close(*(llr_after([STEPS[name]] * 80) for name in ("pooled", "serial")))


@pytest.mark.parametrize(("first", "second"), list(itertools.permutations(STEPS, 2)))
def test_each_step_starts_from_the_beliefs_of_another(first, second):
    settled, cold = (llr_after([STEPS[second]] * count).sigmoid() for count in (30, 1))
    warm = llr_after([STEPS[first]] * 15 + [STEPS[second]]).sigmoid()
    assert relative_error(warm, settled) < 0.4 * relative_error(cold, settled)


def set_values(detector):
    for layer in detector.layers:
        layer.values.data[0] = 0.2


def set_priors(detector):
    for layer in detector.layers:
        layer.prior = Weaker()


EDITS = {
    "values": set_values,
    "priors": set_priors,
    "iterations": lambda detector: setattr(detector, "iterations", 2),
    "deeper": lambda detector: setattr(detector, "iterations", 45),
    "assigned": lambda detector: setattr(detector, "layers", detector.layers[:2]),
    "deleted": lambda detector: detector.layers.__delitem__(slice(2, None)),
    "prior": lambda detector: setattr(detector, "prior", Weaker()),
    "learn_noise": lambda detector: setattr(detector, "learn_noise", False),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("changes", [{"pilot_length": 40}, {"antennas": 2}])
def test_a_change_to_a_built_detector_changes_its_results_and_its_description(edit, streaming, changes):
    _, network, draw = tiny_case(windows=1, **changes)
    receiver, received = Receiver(ug.make_detector("unfolded"), ug.Window(streaming=streaming)), 3 * draw.received
    before, described = decide(receiver, network, received), receiver.detector.describe()
    EDITS[edit](receiver.detector)
    after = decide(receiver, network, received)
    assert relative_error(after.llr, before.llr) > 1e-6 and receiver.detector.describe() != described
    if edit in ("iterations", "assigned", "deleted"):
        assert after.iterations == receiver.detector.iterations == 2


def test_looking_at_the_layers_or_training_them_changes_no_choice_of_stack():
    detector = ug.make_detector("unfolded", "untrained", iterations=2)
    (_, own, draw), (_, other, other_draw) = tiny_case(antennas=2, pilot_length=36), tiny_case(antennas=2)
    optimiser = torch.optim.SGD(detector.layers.parameters(), 1e-3)
    detector(own, draw.received).llr.sigmoid().sum().backward()
    optimiser.step()
    assert detector.stacks["mixed"].trained
    assert detector.stack_for(other, other.observe(other_draw.received)).name == "ep"


def by_data(layer):
    layer.values.data[3] = 50.0


@torch.no_grad()
def in_place(layer):
    layer.values[3] += 50.0


@pytest.mark.parametrize("edit", [by_data, in_place])
@pytest.mark.parametrize("before", ["a call", "a backward pass", "an optimiser's step"])
def test_an_edit_counts_whatever_came_before_it(before, edit):
    detector = ug.make_detector("unfolded", iterations=2)
    detector.feature("gamp")
    (_, own, draw), (_, other, other_draw) = tiny_case(pilot_length=40), tiny_case(antennas=2)
    layers = detector.layers
    loss = detector(own, draw.received).llr.sigmoid().sum()
    if before != "a call":
        loss.backward()
    if before == "an optimiser's step":
        torch.optim.SGD(layers.parameters(), 1e-3).step()
    edit(layers[-1])
    assert (detector(other, other_draw.received).threshold > 40).all()


def test_an_edit_still_counts_after_training():
    detector, (_, other, draw) = ug.make_detector("unfolded", iterations=2), tiny_case(antennas=2)
    set_values(detector)
    detector(other, draw.received).llr.sigmoid().sum().backward()
    torch.optim.SGD(detector.parameters(), 1e-3).step()
    assert detector.stack_for(other, other.observe(draw.received)).name == detector.main_stack != "ep"


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.Adam])
def test_controls_stay_in_range_in_an_own_loop(kind):
    detector, (_, network, draw) = copy.deepcopy(ug.UnfoldedDetector(3)), tiny_case()
    unrelated = torch.nn.Parameter(torch.zeros(10))
    optimiser = kind([*detector.parameters(), unrelated], 100.0)
    for _ in range(2):
        optimiser.zero_grad()
        (detector(network, draw.received).llr.sigmoid().sum() + unrelated.sum()).backward()
        optimiser.step()
        values = torch.stack(list(detector.parameters()))
        assert (values >= torch.tensor(LOWEST)).all() and (values <= torch.tensor(HIGHEST)).all()
    assert (values != torch.tensor(ug.Controls())).any() and (unrelated < -100).all()


@pytest.mark.parametrize("name", ["analytic", "robust", "unfolded"])
def test_a_copy_has_its_own_options(name):
    detector = ug.make_detector(name, iterations=4)
    for other in (copy.deepcopy(detector), pickle.loads(pickle.dumps(detector))):
        assert other.describe() == detector.describe()
        other.iterations = 2
        assert len(other.layers) == 2 and len(detector.layers) == 4


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("name", ["robust", "unfolded", "si_amp"])
def test_results_do_not_depend_on_the_workers(name, streaming):
    _, network, draw = tiny_case(windows=1, frames=19, tiers=1, antennas=2, pilot_length=36)
    receiver = Receiver(ug.make_detector(name), ug.Window(streaming=streaming, segment=4), batch_size=2)
    one, three = (decide(replace(receiver, workers=count), network, draw.received) for count in (1, 3))
    assert relative_error(three.llr, one.llr) < 1e-9 and relative_error(three.estimates, one.estimates) < 1e-9


def tf32(values):
    """Rounded to 10 bits of mantissa."""
    if values.is_complex():
        return torch.view_as_complex(tf32(torch.view_as_real(values.resolve_conj())))
    return ((values.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class EmulatedTf32(torch.utils._python_dispatch.TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if (
            function in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default)
            and torch.backends.cuda.matmul.allow_tf32
        ):
            args = [tf32(each) if each.dtype in (torch.float32, torch.complex64) else each for each in args]
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("name", ["ep", "unfolded", "analytic"])
def test_torchs_global_settings_change_nothing(name, streaming):
    _, network, draw = tiny_case(windows=1, antennas=2, dtype=torch.float32)

    def llr():
        return decide(
            Receiver(ug.make_detector(name, iterations=4), ug.Window(streaming=streaming)), network, draw.received
        ).llr

    expected, square = llr(), torch.rand(9, 9)
    try:
        torch.set_float32_matmul_precision("high")
        torch.set_default_dtype(torch.float64)
        with EmulatedTf32():
            assert relative_error(square @ square, square.double() @ square.double()) > 1e-5
            with torch.autocast("cpu"):
                assert relative_error(llr(), expected) < 1e-5
        assert torch.get_float32_matmul_precision() == "high" and torch.get_default_dtype() == torch.float64
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.set_default_dtype(torch.float32)
