"""What all baselines must do, and their base through a user's own."""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np
import pytest
import torch
from baseline_cases import USERS, drawn_problem
from conftest import covered_recording, relative_error
from drawn import draw, errors, random_pilots

import unfolded_gamp as ug
from unfolded_gamp.detectors.baselines import base

CONSTANTS = {"somp": "residual_level", "amp": "soft_threshold", "sbl": "noise_scale", "group_lasso": "penalty"}
every_baseline = pytest.mark.parametrize("name", CONSTANTS)


class Correlator(ug.Baseline):
    """Its estimate is the correlation, and it keeps the problems that it was given."""

    candidates: ClassVar = {"level": (3.0, 1.0)}

    def __init__(self, **constants):
        super().__init__(**constants)
        self.given = []

    def detect(self, problem):
        self.given.append(problem)
        correlations = torch.einsum("ln,tulm->tnum", problem.pilots.conj(), problem.received)
        return correlations.abs().square().mean((2, 3)) - self.level, correlations


class Halving(NamedTuple):
    value: torch.Tensor
    limit: torch.Tensor


def halve(state):
    return state._replace(value=(state.value + state.limit) / 2)


def cell(frames=40, **changes):
    return ug.simulate(
        "cell", frames, **{"users_per_cell": 100, "pilot_length": 32, "p_stay": 0.1} | changes, device="cpu"
    )


@every_baseline
@pytest.mark.parametrize("n_aps", [1, 3])
def test_a_frame_does_not_depend_on_its_batch(name, n_aps):
    problem, detector = drawn_problem(n_aps), ug.make_detector(name)
    together = detector.detect(problem)
    assert len(together[2].unique()) > 1
    for frame in range(len(problem.received)):
        alone = detector.detect(replace(problem, received=problem.received[[frame]]))
        for found, expected in zip(alone, together, strict=True):
            torch.testing.assert_close(found[0], expected[frame])


@every_baseline
def test_the_order_of_users_and_aps_does_not_matter(name):
    problem, detector, users, aps = drawn_problem(3), ug.make_detector(name), torch.randperm(USERS), [2, 0, 1]
    shuffled = replace(
        problem,
        pilots=problem.pilots[:, users],
        received=problem.received[:, aps],
        gains=problem.gains[users][:, aps],
        noise_variance=problem.noise_variance[aps],
    )
    found, expected = detector.detect(shuffled), detector.detect(problem)
    torch.testing.assert_close(found[0], expected[0][:, users])
    torch.testing.assert_close(found[1], expected[1][:, users][:, :, aps])


@every_baseline
def test_each_aps_own_scale_does_not_matter(name):
    problem, detector, scale = (
        drawn_problem(3),
        ug.make_detector(name, iterations=30, tolerance=0),
        torch.tensor([1, 0.1, 300]),
    )
    scaled = replace(
        problem,
        received=problem.received * scale[:, None, None],
        gains=problem.gains * scale**2,
        noise_variance=problem.noise_variance * scale**2,
    )
    found, expected = detector.detect(scaled), detector.detect(problem)
    torch.testing.assert_close(found[0], expected[0], rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(found[1] / scale[:, None], expected[1], rtol=1e-5, atol=1e-5)


@every_baseline
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("fault", ["zeros", "shared pilots", "one pilot", "120 dB", "all active", "AP without users"])
def test_a_degenerate_problem_gives_finite_answers(name, dtype, fault):
    problem = drawn_problem(3, spread_db=120 if fault == "120 dB" else 15, p_active=1 if fault == "all active" else 0.2)
    changes = {
        "zeros": {"received": 0 * problem.received},
        "shared pilots": {"pilots": problem.pilots[:, torch.arange(USERS) % 6]},
        "one pilot": {"pilots": problem.pilots[:, [0] * USERS]},
        "AP without users": {"gains": problem.gains * torch.tensor([1, 0, 1])},
    }
    values = vars(replace(problem, **changes.get(fault, {}))).values()
    problem = ug.Problem(*(each.to(dtype.to_complex() if each.is_complex() else dtype) for each in values))
    scores, estimates, *_ = ug.make_detector(name).detect(problem)
    assert scores.isfinite().all() and estimates.isfinite().all()
    assert fault != "zeros" or ((scores < 0).all() and not estimates.any())


@every_baseline
def test_untuned_it_finds_the_users_of_a_cell_and_ranks_them_without_ties(name):
    result = ug.detect(cell(), name, dtype="float64")
    assert result.scores["edr"] < 0.01 and len(np.unique(result.llr)) == result.llr.size


@every_baseline
def test_several_aps_do_better_than_one(name):
    pilots, load = random_pilots(16, 50), [0.1] * 40
    one, four = (errors(ug.detect(draw(pilots, 5.0, load, aps=aps), name)) for aps in (1, 4))
    assert four < one / 2


@every_baseline
def test_missing_symbols_are_as_if_the_pilots_were_shorter(name):
    recording = cell(6)
    shorter = replace(recording, pilots=recording.pilots[:24], received=recording.received[::2, :, :24].copy())
    shorter.activity = shorter.channels = shorter.link_channels = None
    whole, expected = (ug.detect(each, name, dtype="float64") for each in (recording, shorter))
    recording.received[::2, :, 24:] = 0
    found = ug.detect(recording, name, dtype="float64")
    np.testing.assert_allclose(found.llr[::2], expected.llr, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found.llr[1::2], whole.llr[1::2], rtol=1e-5, atol=1e-5)
    assert relative_error(found.estimates[::2], expected.estimates) < 1e-5


@every_baseline
def test_a_given_constant_takes_effect_and_is_no_longer_free(name):
    constant, problem = CONSTANTS[name], drawn_problem(1)
    free = ug.make_detector(name)
    given = ug.make_detector(name, **{constant: free.candidates[constant][-1]})
    assert free.free_constants == (constant,) and not given.free_constants
    assert given.describe()[constant] != free.describe()[constant]
    assert not torch.allclose(given.detect(problem)[0], free.detect(problem)[0])


@every_baseline
@pytest.mark.parametrize("value", [0, -1.0, float("nan"), float("inf"), "high", True])
def test_an_invalid_constant_is_refused(name, value):
    with pytest.raises(ug.InputError, match=f"detector.{CONSTANTS[name]} must be"):
        ug.make_detector(name, **{CONSTANTS[name]: value})


def test_an_unknown_constant_is_refused():
    with pytest.raises(ug.InputError, match="detector=Correlator has no option height"):
        Correlator(height=1.0)
    with pytest.raises(ug.InputError, match="detector=somp has no option penalty"):
        ug.make_detector("somp", penalty=1.0)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("amp", 2 * 10 * 3 * 24), ("somp", 10 * 3 * 24 + 100 * 3 + 2 * 100), ("sbl", 4800 + 2000 / 3 + 30 * 34)],
)
def test_multiplications_count_only_the_aps_with_users(name, expected):
    problem = drawn_problem(1)
    with_idle_ap = replace(problem, gains=torch.cat([problem.gains, 0 * problem.gains], 1))
    for each in (problem, with_idle_ap):
        assert ug.make_detector(name).multiplications(each) == pytest.approx(expected)


@pytest.mark.quick
def test_each_frame_stops_by_itself():
    # From 0, the k-th step moves by 1/(2^k − 1) of the value. The last frame halves for ever.
    start = Halving(torch.tensor([[1.0], [0.0], [0.0], [1.0]]), limit=torch.tensor([[1.0], [1.0], [0.0], [0.0]]))
    last, iterations, converged = Correlator(iterations=6, tolerance=0.1**2).iterate(halve, start)
    assert iterations.tolist() == [1, 4, 1, 6] and converged.tolist() == [True, True, True, False]
    assert last.value[:, 0].tolist() == [1, 15 / 16, 0, 1 / 64] and torch.equal(last.limit, start.limit)
    last, iterations, converged = Correlator(iterations=6, tolerance=0).iterate(halve, start)
    assert last.value[:, 0].tolist() == [1, 63 / 64, 0, 1 / 64] and (iterations == 6).all() and converged.all()


def test_frames_that_run_out_of_iterations_are_reported():
    with pytest.warns(ug.DetectionWarning, match="did not converge"):
        assert not ug.detect(cell(4), "sbl", iterations=2).converged.any()


def test_frames_come_in_batches_without_what_they_lack_and_return_in_order(monkeypatch):
    monkeypatch.setitem(base._BATCH_ENTRIES, "cpu", 2 * 100 * 8)
    recording, detector = cell(8), Correlator()
    recording.received[[1, 6], :, 20:] = 0
    recording.received[3, ..., 5] = 0
    recording.received[4] = 0
    result = detector(ug.Network.build(recording.deployment(), "float64"), torch.tensor(recording.received)[None])
    shapes = sorted(tuple(problem.received.shape) for problem in detector.given)
    assert shapes == [(1, 1, 32, 7), (2, 1, 20, 8), (2, 1, 32, 8), (2, 1, 32, 8)]
    for frame, length in ((0, 32), (1, 20), (3, 32), (6, 20), (7, 32)):
        pilots = recording.pilots[:length]
        matched = pilots.conj().T @ recording.received[frame, 0, :length] / (abs(pilots) ** 2).sum(0)[:, None]
        assert relative_error(result.estimates[0, frame], matched) < 1e-5
    assert not result.active[0, 4].any() and not result.estimates[0, 4].any()


def test_what_only_some_aps_lack_comes_as_zeros_with_a_warning():
    recording, detector = covered_recording(0), Correlator()
    recording.received[:, 1, :, 0] = 0
    with pytest.warns(ug.DetectionWarning) as caught:
        ug.detect(recording, detector, workers=1)
    assert any("gets zeros for what only some APs lack" in str(each.message) for each in caught)
    assert {problem.received.shape[1:] for problem in detector.given} == {(3, 24, 2)}


def test_a_baseline_that_is_tied_to_whole_pilots_gets_missing_symbols_as_zeros():
    recording, detector = cell(4), Correlator()
    detector.needs_all_symbols = True
    recording.received[1, :, 20:] = 0
    with pytest.warns(ug.DetectionWarning, match="gets missing symbols as zeros"):
        ug.detect(recording, detector, workers=1)
    assert {len(problem.pilots) for problem in detector.given} == {32}


@every_baseline
def test_the_command_takes_each_by_name_with_its_constant(name, run, tmp_path):
    recording = cell(8)
    ug.save_recording(tmp_path / "in.npz", recording)
    run("detect", "input=in.npz", "output=out.npz", f"detector={name}", f"detector.{CONSTANTS[name]}=1.3", "top=7")
    found = np.load(tmp_path / "out.npz")
    np.testing.assert_allclose(found["llr"], ug.detect(recording, name, **{CONSTANTS[name]: 1.3}).llr, atol=1e-3)
    assert (found["active"].sum(1) == 7).all()
