"""A window or a stream's step stops only once it has settled, and says so if it has not."""

import io
from dataclasses import replace

import drawn
import numpy as np
import pytest
import torch
from conftest import decide, relative_error, tiny_case
from scipy.linalg import dft, hadamard
from timers import chain

import unfolded_gamp as ug
from unfolded_gamp.detectors.catalogue import DETECTORS
from unfolded_gamp.evaluation.arms import named_arm
from unfolded_gamp.layout.scaling import look_white
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.system.pilots import PILOT_FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
WINDOWS, STREAM, SEGMENTS = ug.Window(), ug.Window(streaming=True, segment=0), ug.Window(streaming=True, segment=4)
FULL_LOAD = {"snr_db": 10, "pilot_length": 72}


def cell(snr_db, windows=4, frames=8, **changes):
    """One AP, which receives each of 400 users ``snr_db`` above the noise."""
    settings = {"tiers": 1, "users_per_cell": 400, "path_loss_slope_db": 0.0, "transmit_power_dbm": snr_db + 24.1}
    return tiny_case(windows, frames, torch.float32, **settings | changes)[1:]


def errors(result, draw):
    """A stream knows less than a window of the first frames, so they do not count."""
    return int((result.active != draw.activity)[:, 2:].sum())


@pytest.mark.parametrize(
    "changes",
    [
        FULL_LOAD,
        {"snr_db": 3, "pilot_length": 58, "antennas": 2},
        {"snr_db": -8, "pilot_length": 88, "antennas": 2, "p_stay": 0.1},
    ],
)
def test_trained_layers_and_streams_make_the_errors_of_a_long_run(changes):
    network, draw = cell(**changes)
    most = 1.15 * errors(decide(Receiver(ug.RobustDetector(150, tolerance=0)), network, draw.received), draw) + 5
    for name, window in (("unfolded", WINDOWS), ("unfolded", STREAM), ("unfolded", SEGMENTS), ("robust", STREAM)):
        assert errors(decide(Receiver(ug.make_detector(name), window), network, draw.received), draw) <= most


@torch.no_grad()
def test_a_slow_approach_does_not_count_as_settled():
    network, draw = cell(20, windows=8, frames=4, pilot_length=62)
    best = (ug.EpDetector()(network, draw.received).active != draw.activity).sum((1, 2))
    for depth in (1, 2, 12, 16, 26):
        result = ug.make_detector("unfolded", iterations=depth)(network, draw.received)
        unfinished = (result.active != draw.activity).sum((1, 2)) > 1.5 * best + 5
        assert unfinished.any() and not result.converged[unfinished].any() and (result.iterations == depth).all()


@pytest.mark.parametrize("name", ["robust", "unfolded"])
def test_a_step_of_fixed_depth_gets_no_more_and_says_that_it_has_not_settled(name):
    network, draw = cell(**FULL_LOAD)
    stream = ug.StreamingDetector(ug.make_detector(name), network, 1, 2, iterations=7, check_fit=False)
    steps = [step for step in map(stream.push, draw.received.unbind(1)) if step is not None]
    assert all((step.iterations == 7).all() and not step.converged.any() for step in steps)


@pytest.mark.parametrize(("name", "budget"), [("robust", 8), ("unfolded", 5), ("analytic", 8)])
def test_a_step_at_an_ordinary_load_keeps_to_its_budget(name, budget):
    _, network, draw = tiny_case(1, 8, torch.float32, users_per_cell=300, pilot_length=120)
    stream = ug.StreamingDetector(ug.make_detector(name), network, 1, 2, check_fit=False)
    steps = [step for step in map(stream.push, draw.received[0]) if step is not None]
    assert [int(step.iterations) for step in steps[2:]] == [budget, budget] and steps[-1].converged


def test_parallel_streams_that_stop_apart_equal_single_ones():
    _, network, draw = tiny_case(3, 6, tiers=1, users_per_cell=300, pilot_length=50, transmit_power_dbm=33.0)
    receiver = Receiver(ug.RobustDetector(), STREAM)
    together = decide(receiver, network, draw.received)
    assert len(together.iterations.unique()) > 1
    for number in range(3):
        assert relative_error(decide(receiver, network, draw.received[[number]]).llr[0], together.llr[number]) < 1e-6


@torch.no_grad()
def test_a_step_that_gamp_fails_to_settle_starts_again_with_ep_and_hands_on_its_evidence():
    network, draw = cell(20, windows=1, frames=4, pilot_length=60, pilots="binary")
    unsuspected = replace(network, blocks=tuple(replace(block, white_pilots=True) for block in network.blocks))
    found, expected = (
        decide(Receiver(detector, ug.Window(2, 2, 0, streaming=True)), unsuspected, draw.received)
        for detector in (ug.RobustDetector(50), ug.EpDetector(50))
    )
    assert found.iterations > 50 and found.converged
    assert relative_error(found.llr.sigmoid(), expected.llr.sigmoid()) < 0.05


def orthogonal_rows(kind, length, n_users, random):
    order = 2 ** (n_users - 1).bit_length()
    matrix = dft(n_users) if kind == "dft" else hadamard(order)
    rows = matrix[random.permutation(len(matrix))[:length]]
    if kind == "scrambled":
        return rows[:, random.permutation(order)[:n_users]] * random.choice([-1, 1], n_users)
    if kind == "rotated":
        return np.linalg.qr(random.normal(size=(n_users, length, 2)) @ [1, 1j]).Q.T
    return rows[:, :n_users]


def white(pilots):
    unit = torch.tensor(pilots / np.linalg.norm(pilots, axis=0) + 0j)
    return look_white(torch.cat([unit.real, unit.imag]))


@pytest.mark.parametrize(("length", "n_users"), [(24, 128), (56, 500), (64, 350), (128, 2000)])
def test_orthogonal_rows_are_told_from_independent_ones(length, n_users):
    random = np.random.default_rng(0)
    for kind in ("dft", "hadamard", "scrambled", "rotated"):
        assert not white(orthogonal_rows(kind, length, n_users, random)), kind
    signs = random.choice([-1.0, 1.0], (length, n_users))
    assert white(signs) and white(random.normal(size=(length, n_users, 2)) @ [1, 1j])
    # Late devices pad the pilots with rows of zeros.
    assert white(np.concatenate([signs, np.zeros((3, n_users))]))


@pytest.mark.parametrize(("family", "matrix"), [("dft", dft(64)), ("hadamard", hadamard(64))])
def test_a_family_takes_distinct_rows_of_its_matrix(family, matrix):
    pilots = PILOT_FAMILIES[family](20, 64, torch.Generator().manual_seed(0)).numpy()
    matches = np.isclose(pilots @ matrix.conj().T, 64 / 20**0.5)
    assert (matches.sum(1) == 1).all() and matches.sum(0).max() == 1
    np.testing.assert_allclose(np.linalg.norm(PILOT_FAMILIES[family](20, 7, torch.Generator()), axis=0), 1, rtol=1e-5)


@pytest.mark.parametrize("window", [WINDOWS, STREAM])
@pytest.mark.parametrize("name", ["robust", "unfolded"])
def test_hadamard_rows_get_the_errors_of_ep(name, window):
    random = np.random.default_rng(0)
    pilots, activity = orthogonal_rows("hadamard", 36, 256, random) / 6, random.random((6, 256)) < 0.11
    channels, noise = (random.normal(size=(6, rows, 8, 2)) @ [1, 1j] / 2**0.5 for rows in (256, 36))
    recording = ug.Recording(
        pilots, (pilots @ (channels * activity[..., None]) + noise / 10)[:, None], 1.0, 0.01, 0.11, 0.11
    )
    found, expected = (
        (ug.detect(recording, each, window=how, drift="none").active != activity).sum()
        for each, how in ((name, window), ("ep", WINDOWS))
    )
    assert found <= 1.15 * expected + 2


def detection_errors(recording, *arguments, **options):
    return (ug.detect(recording, *arguments, drift="none", **options).active != recording.activity).sum()


def test_dft_rows_near_full_load_are_detected_where_gamp_fails():
    pilots = orthogonal_rows("dft", 30, 250, np.random.default_rng(0)) / np.sqrt(30)
    recording = drawn.draw(pilots, 100, [0.1] * 6, antennas=10)
    assert detection_errors(recording, "analytic") > 40
    for window in (WINDOWS, STREAM, ug.Window(streaming=True)):
        assert detection_errors(recording, "unfolded", window=window) <= 5


@pytest.mark.parametrize("name", ["robust", "unfolded"])
def test_unequal_gains_near_full_load_get_the_layers_that_they_need(name):
    random = np.random.default_rng(0)
    pilots, activity = drawn.random_pilots(92, 300), chain(random, 6, 300, p_active=0.2, p_stay=0.8)
    gains = 10 ** random.uniform(2, 4, (300, 1))
    channels = drawn.gaussian(random, 6, 300, 1) * np.sqrt(gains) * activity[..., None]
    received = pilots @ channels + drawn.gaussian(random, 6, 92, 1)
    recording = ug.Recording(pilots, received[:, None], gains, 1.0, 0.2, 0.8, activity=activity)
    assert detection_errors(recording, name, iterations=8) > 60
    for window in (WINDOWS, STREAM, ug.Window(streaming=True)):
        assert detection_errors(recording, name, window=window) <= 30


@pytest.mark.parametrize("name", ["robust", "unfolded"])
def test_a_stream_that_was_saved_with_gamp_on_orthogonal_rows_goes_on(name):
    _, network, draw = tiny_case(1, 4, pilots="hadamard", pilot_length=40)
    as_released = replace(network, blocks=tuple(replace(block, white_pilots=True) for block in network.blocks))
    first, second = (ug.StreamingDetector(ug.make_detector(name), each) for each in (as_released, network))
    first.push(draw.received[0, 0])
    torch.save(first.state_dict(), file := io.BytesIO())
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert not network.white_pilots and "revision" not in saved["identity"]["detector"]
    second.load_state_dict(saved)
    for frame in draw.received[0, 1:]:
        assert relative_error(second.push(frame).llr, first.push(frame).llr) < 1e-6


def test_only_detectors_whose_results_changed_describe_themselves_anew():
    assert {name for name in DETECTORS if "revision" in ug.make_detector(name).describe()} == {
        "robust",
        "ep",
        "unfolded",
    }


@pytest.mark.parametrize("name", DETECTORS)
def test_too_many_iterations_are_refused(name):
    detector = ug.make_detector(name)
    before = detector.iterations
    for attempt in (
        lambda: setattr(detector, "iterations", 10_001),
        lambda: ug.make_detector(name, iterations=10**8),
        lambda: DETECTORS[name](10**8),
        lambda: named_arm(f"{name}@100000000", Receiver(detector), torch.device("cpu")),
    ):
        with pytest.raises(ug.InputError, match="iterations must be at most 10,000"):
            attempt()
    assert detector.iterations == before


def test_too_many_iterations_are_refused_in_a_stream_and_by_the_command(refused, recording_file):
    with pytest.raises(ug.InputError, match="iterations must be at most 10,000"):
        ug.StreamingDetector(ug.RobustDetector(), tiny_case()[1], iterations=10**8)
    assert "at most 10,000" in refused("detect", f"input={recording_file}", "output=o.npz", "detector.iterations=1e8")
