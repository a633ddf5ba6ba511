"""The trained detector: its stacks, their depth and their gradients."""

import warnings

import pytest
import torch
from conftest import moderate_recording, relative_error, tiny_case

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import ENTRY, pack, save_checkpoint
from unfolded_gamp.detectors.table import TABLE

SIZES = {"gamp": (40, 1), "mixed": (40, 2), "ep": (24, 2), "ep_array": (8, 3)}


def moderate(stack):
    recording = moderate_recording(7, users=150, aps=2, length=SIZES[stack][0], antennas=SIZES[stack][1])
    return ug.Network.build(recording.deployment(), "float64", block_entries=1e9), torch.tensor(recording.received)[
        None
    ]


@pytest.mark.parametrize("stack", SIZES)
def test_gradients_reach_the_regimes_own_stack_and_match_finite_differences(stack):
    (network, received), detector = moderate(stack), ug.make_detector("unfolded", "untrained", iterations=3).double()

    def loss():
        return detector(network, received).llr.sigmoid().sum()

    loss().backward()
    assert {name.split(".")[1] for name, values in detector.named_parameters() if values.grad is not None} == {stack}
    values = detector.stacks[stack].layers[1].values
    with torch.no_grad():
        for index in range(len(values)):
            values[index] += 1e-6
            above = loss()
            values[index] -= 2e-6
            assert (above - loss()).item() / 2e-6 == pytest.approx(values.grad[index].item(), rel=1e-3, abs=1e-5)
            values[index] += 1e-6


def test_an_unsettled_window_goes_on_unless_the_depth_is_fixed():
    _, network, draw = tiny_case(tiers=1, users_per_cell=400, pilot_length=80, transmit_power_dbm=53.0)
    with torch.no_grad():
        free, fixed = (ug.make_detector("unfolded", iterations=depth)(network, draw.received) for depth in (None, 10))
    assert free.converged.all() and (free.iterations > 10).all()
    assert not fixed.converged.any() and (fixed.iterations == 10).all()
    assert (free.active != draw.activity).sum() < (fixed.active != draw.activity).sum()


def test_one_stack_that_has_not_settled_says_so():
    _, network, draw = tiny_case(dtype=torch.float32, antennas=16, pilot_length=8, users_per_cell=100)
    detector = ug.UnfoldedDetector(6, 0, False, "pooled", [ug.Controls(residual_weight=1.0)] * 6, cavity=True)
    assert not detector(network, draw.received).converged.any()


def test_a_checkpoint_keeps_every_stack(tmp_path):
    detector = ug.make_detector("unfolded", "general")
    save_checkpoint(tmp_path / "copy.ckpt", detector)
    assert ug.make_detector("unfolded", tmp_path / "copy.ckpt").describe() == detector.describe()
    untrained = ug.make_detector("unfolded", "untrained").schedules()
    assert all(
        detector.schedules()[name] != untrained[name]
        for name in TABLE["unfolded"]
        if not name.startswith(("beam", "ep_pilots"))
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda entry: entry["stacks"]["ep"]["controls"].update(damping=[float("nan")] * 8), "damping that is NaN"),
        (lambda entry: entry["stacks"].update(future={}), "a stack that this release lacks"),
        (lambda entry: entry.update(featured="none"), "incomplete"),
    ],
)
def test_a_damaged_checkpoint_is_refused(tmp_path, damage, message):
    damage(entry := pack(ug.make_detector("unfolded", "untrained")))
    torch.save({ENTRY: entry}, tmp_path / "bad.ckpt")
    with pytest.raises(ug.InputError, match=f"bad.ckpt .*{message}"):
        ug.make_detector("unfolded", tmp_path / "bad.ckpt")


@pytest.mark.skipif(torch.__version__ < "2.7", reason="Dynamo cannot trace dataclasses.replace there")
@pytest.mark.parametrize("stack", ["mixed", "ep"])
def test_a_fixed_depth_compiles_as_one_graph(stack):
    (network, received), detector = moderate(stack), ug.make_detector("unfolded", iterations=2)
    torch.compiler.reset()
    with torch.no_grad():
        expected = detector(network, received)
        found = torch.compile(detector, fullgraph=True, backend="eager")(network, received)
    assert relative_error(found.llr, expected.llr) < 1e-12


def test_reused_pilots_are_run_to_the_end():
    _, network, draw = tiny_case(users_per_cell=25, pilot_length=40, antennas=2, pilots="reused")
    with torch.no_grad():
        found, expected = (ug.make_detector(name)(network, draw.received) for name in ("unfolded", "ep"))
    assert (found.iterations > 8).all() and torch.equal(found.active, expected.active)


@pytest.mark.parametrize(("length", "stack"), [(16, "beam_ep"), (40, "beam_mixed"), (90, "beam_gamp")])
@pytest.mark.parametrize("checkpoint", ["general", "antennas", "paper"])
def test_the_shipped_checkpoints_take_covariances_without_a_warning(checkpoint, length, stack):
    sizes = {"tiers": 1, "users_per_cell": 4 * length, "pilot_length": length, "antennas": 2}
    _, network, draw = tiny_case(**sizes, angular_spread_deg=10.0, known_covariances=True)
    detector = ug.make_detector("unfolded", checkpoint)
    assert detector.stack_for(network, network.observe(draw.received)).name == stack
    with torch.no_grad(), warnings.catch_warnings(action="error"):
        detector(network, draw.received[:1])
        ug.StreamingDetector(detector, network, check_fit=False).push(draw.received[0, 0])


def test_a_checkpoint_holds_only_trained_stacks_and_warns_of_the_others(tmp_path):
    detector = ug.make_detector("unfolded", "untrained", iterations=3)
    detector.stacks["gamp"].restart(neutral=True)
    save_checkpoint(tmp_path / "one.ckpt", detector)
    assert list(torch.load(tmp_path / "one.ckpt", weights_only=True)[ENTRY]["stacks"]) == ["gamp"]
    loaded, (network, received) = ug.make_detector("unfolded", tmp_path / "one.ckpt"), moderate("gamp")
    assert loaded.schedules() == detector.schedules()
    with warnings.catch_warnings(action="error"):
        loaded(network, received)
    with pytest.warns(ug.DetectionWarning, match="not trained stack gamp_stream.*window.streaming=true"):
        ug.StreamingDetector(loaded, network, check_fit=False).push(received[0, 0])
    with pytest.warns(ug.DetectionWarning, match="not trained stack ep,"):
        loaded(*moderate("ep"))


def test_a_checkpoint_never_imports_the_prior_that_it_names(tmp_path):
    entry = pack(ug.make_detector("unfolded", "untrained")) | {"prior": {"class": "os.system", "attributes": {}}}
    torch.save({ENTRY: entry}, tmp_path / "other.ckpt")
    with pytest.raises(ug.InputError, match=r"trained with the prior os\.system"):
        ug.make_detector("unfolded", tmp_path / "other.ckpt")
