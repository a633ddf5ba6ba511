"""Traffic models on evidence alone."""

import itertools

import numpy as np
import pytest
import torch
from test_devices import OneDevice, on_meta
from timers import chain, timers

import unfolded_gamp as ug
from unfolded_gamp.model.activity import features, neural
from unfolded_gamp.model.activity.base import TrafficModel, Users, log_likelihood
from unfolded_gamp.model.activity.examples import Examples
from unfolded_gamp.model.activity.files import ENTRY, pack_traffic
from unfolded_gamp.model.activity.fitting import examples_of, fit
from unfolded_gamp.model.activity.invented import invent_cell
from unfolded_gamp.system.activity import MarkovChain

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("no_gradients")]


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield


def users_of(count, p_active=0.1, p_stay=0.3, cells=1):
    steady = MarkovChain.steady(p_active, p_stay).to(torch.device("cpu"), torch.float32)
    return Users(steady, torch.arange(count) % cells, cells)


def evidence_of(random, activity, snr=8.0):
    power = random.gamma(2, size=activity.shape) * (1 + snr * activity)
    return torch.tensor(power * snr / (1 + snr) - 2 * np.log1p(snr), dtype=torch.float32)


def live(model, evidence, users):
    return TrafficModel.smooth(model, evidence, users)


def test_the_chain_and_the_likelihood_equal_enumeration():
    evidence, users = torch.tensor([[1.5], [-2.0], [0.3], [4.0], [-0.7]]), users_of(1, 0.2, 0.7)
    step = np.array([[1 - 0.075, 0.075], [0.3, 0.7]])
    paths = np.array(list(itertools.product((0, 1), repeat=5)))
    prior = np.array([0.8, 0.2])[paths[:, 0]] * step[paths[:, :-1], paths[:, 1:]].prod(1)
    ratios = np.exp(paths * evidence.numpy().T)
    for frame in range(5):
        for found, seen in ((ug.MarkovTraffic().smooth, np.arange(5) != frame), (live, np.arange(5) < frame)):
            weights = prior * ratios[:, seen].prod(1)
            active = weights @ paths[:, frame] / weights.sum()
            log_odds = (found(ug.MarkovTraffic(), evidence, users) if found is live else found(evidence, users))[frame]
            assert log_odds.sigmoid().item() == pytest.approx(active, rel=1e-5)
            expected = np.log(weights @ ratios[:, frame] / weights.sum())
            assert log_likelihood(log_odds, evidence[frame]).item() == pytest.approx(expected, abs=1e-5)


def test_an_untrained_network_is_the_chain():
    evidence, users = 3 * torch.randn(30, 12, generator=torch.Generator().manual_seed(0)), users_of(12, cells=2)
    model, markov = neural.NeuralTraffic(), ug.MarkovTraffic()
    torch.testing.assert_close(model.smooth(evidence, users), markov.smooth(evidence, users))
    torch.testing.assert_close(live(model, evidence, users), live(markov, evidence, users))


def test_timer_features_equal_a_literal_count_without_the_frame_itself():
    random = np.random.default_rng(0)
    evidence, users, frame = evidence_of(random, timers(random, 50, 3)), users_of(3), 20
    ((_, inputs),) = features.stored_inputs(evidence, torch.zeros_like(evidence), users)
    reports = 1 / (1 + 9 * np.exp(-evidence[:, 1].double().numpy()))
    reports[frame] = 0
    rate = (reports.sum() + 0.5) / (49 + 5)
    shares = np.array([(reports[lag:] @ reports[:-lag] + rate) / (reports.sum() + 1) for lag in range(1, 50)])
    before = reports[:frame][::-1]
    np.testing.assert_allclose(inputs.sides[0][1, frame, :frame], before, rtol=1e-4)
    for expected in (shares.max(), np.arcsinh(before @ np.log(shares[:frame] / rate) / 3), np.log(rate / 0.1)):
        assert np.isclose(inputs.summary[1, frame].numpy(), expected, rtol=1e-3).sum() == 1


def test_a_frames_own_evidence_hardly_moves_its_prior():
    """Only through the counts that are pooled over the cell."""
    random = np.random.default_rng(1)
    evidence, users, model = evidence_of(random, timers(random, 100, 60)), users_of(60), ug.load_traffic()
    for frame, user in random.integers(0, 60, (4, 2)):
        priors = []
        for own in (-12, 12):
            evidence[frame, user] = own
            priors.append(model.smooth(evidence, users))
        moved = (priors[1] - priors[0]).abs()
        assert moved[frame, user] < min(0.3, moved.max() / 2)


@pytest.mark.parametrize("frames", [1, 2, 640, 641, 1024, 1025, 5000])
def test_stretches_use_every_frame_once(frames):
    used = [number for stretch, part in neural.stretches(frames) for number in range(frames)[stretch][part]]
    assert used == list(range(frames))


def changing(random, frames, users):
    return np.concatenate([timers(random, frames // 2, users), chain(random, frames // 2, users, p_stay=0.5)])


@pytest.mark.slow
@pytest.mark.parametrize("frames", [2, 8, 30, 700])
@pytest.mark.parametrize(
    ("draw", "p_stay"), [(chain, 0.9), (lambda *sizes: chain(*sizes, p_stay=0.1), 0.1), (changing, 0.3)]
)
def test_the_shipped_model_is_never_measurably_worse_than_the_chain(draw, p_stay, frames):
    random, count = np.random.default_rng(2), max(6000 // frames, 40)
    activity = draw(random, frames, count)
    evidence, users, truth = evidence_of(random, activity), users_of(count, 0.1, p_stay), torch.tensor(activity)
    for predict in (lambda model: model.smooth(evidence, users), lambda model: live(model, evidence, users)):
        found, expected = (
            ((predict(each) + evidence > 0) != truth).sum() for each in (ug.load_traffic(), ug.MarkovTraffic())
        )
        assert found <= 1.03 * expected + 4


def test_fitting_needs_no_truth():
    random, generator = np.random.default_rng(3), torch.Generator().manual_seed(0)
    model, users = neural.NeuralTraffic(), users_of(100, 1 / 9, 0.01)
    fitted, unseen = (timers(random, 120, 100, periods=[9]) for _ in range(2))
    fit(model.stored, examples_of(evidence_of(random, fitted), users, None, live=False, generator=generator), generator)
    evidence = evidence_of(random, unseen)
    found, markov = (
        ((each.smooth(evidence, users) + evidence > 0).numpy() != unseen).sum() for each in (model, ug.MarkovTraffic())
    )
    assert found < 0.3 * markov


@pytest.mark.parametrize("is_live", [False, True])
def test_training_sees_what_detection_sees(is_live):
    cell, model, generator = invent_cell(5), ug.load_traffic(), torch.Generator().manual_seed(0)
    evidence, users = cell.evidence[:40], cell.users
    examples = Examples.of_cell(
        evidence, users, torch.ones_like(evidence, dtype=bool), live=is_live, generator=generator
    )
    if is_live:
        past, corrections = model.after_frame(model.before_first_frame(users), evidence[0]), []
        for own in evidence[1:]:
            corrections.append(past.memory["correction"])
            past = model.after_frame(past, own)
        correction = torch.stack(corrections, 1).flatten()
        examples = examples.only(torch.arange(len(examples)) % len(evidence) > 0)
    else:
        inputs = features.stored_inputs(evidence, ug.MarkovTraffic().smooth(evidence, users), users)
        correction = torch.cat([model.stored(each) for _, each in inputs]).flatten()
    expected = neural.advantage(examples.chain, correction, examples.target).mean()
    assert examples.advantage(model.live if is_live else model.stored).item() == pytest.approx(
        expected.item(), abs=1e-4
    )


def test_the_model_stays_on_its_device_and_never_waits_for_it():
    users, model, evidence = on_meta(users_of(9)), ug.load_traffic().to("meta"), torch.zeros(6, 9, device="meta")
    with OneDevice():
        assert model._smooth_cell(evidence, users).is_meta
        assert model.predict(model.after_frame(model.before_first_frame(users), evidence[0])).is_meta


def test_loading_leaves_the_callers_generator_alone():
    before = torch.get_rng_state()
    assert ug.load_traffic().provenance.keys() == {"invented_cells", "steps", "version"}
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda entry: entry.update(format_version=2), "format version 2"),
        (lambda entry: entry["weights"].popitem(), "incomplete"),
        (lambda entry: entry["weights"]["live.output.bias"].fill_(torch.nan), "NaN"),
        (lambda entry: entry.update(provenance=np.random.default_rng()), "not a saved traffic model"),
    ],
)
def test_a_damaged_file_is_refused(damage, message, tmp_path):
    damage(entry := pack_traffic(ug.load_traffic()))
    torch.save({ENTRY: entry}, tmp_path / "bad.pt")
    with pytest.raises(ug.InputError, match=message):
        ug.load_traffic(tmp_path / "bad.pt")
