"""A detector has one model, and all that runs for it uses that one."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import relative_error, tiny_case
from drawn import draw, errors, gaussian, random_pilots
from own_parts import Blanking, Gaussian, ScaledGain, Sticky

import unfolded_gamp as ug
from unfolded_gamp.detectors import loop
from unfolded_gamp.detectors.stopping import SettledRule

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
RECORDING = draw(random_pilots(40, 100), 10, [0.1] * 8, antennas=2)
PARTS = {"activity": Sticky, "channel": ScaledGain, "output": Blanking}


@pytest.mark.parametrize("name", ["analytic", "robust", "ep", "unfolded"])
def test_by_default_it_is_the_papers(name):
    model = ug.make_detector(name).model
    assert isinstance(model.activity, ug.MarkovTraffic) and isinstance(model.channel, ug.IsotropicPrior)
    assert isinstance(model.output, ug.GaussianOutput)


@pytest.mark.parametrize("name", ["robust", "unfolded"])
@pytest.mark.parametrize("part", PARTS)
def test_an_assigned_part_takes_effect_in_that_detector_alone(part, name):
    recording = with_impulses(RECORDING)
    detector = ug.make_detector(name)
    before, untouched = ug.detect(recording, detector).llr, copy.deepcopy(detector)
    setattr(detector.model, part, PARTS[part]())
    after = ug.detect(recording, detector).llr
    assert relative_error(after, before) > 1e-3 and np.array_equal(ug.detect(recording, untouched).llr, before)
    assert np.array_equal(ug.detect(recording, pickle.loads(pickle.dumps(detector))).llr, after)
    assert np.array_equal(ug.detect(recording, name, model=ug.Model(**{part: PARTS[part]()})).llr, after)
    setattr(detector.model, part, None)
    assert np.array_equal(ug.detect(recording, detector).llr, before)


def test_what_is_no_part_is_refused():
    detector = ug.RobustDetector()
    for name, value in (("channel", Sticky()), ("activity", "general"), ("output", Blanking), ("prior", Gaussian())):
        with pytest.raises(ug.InputError):
            setattr(detector.model, name, value)
    with pytest.raises(ug.InputError, match="takes no model"):
        ug.make_detector("covariance", model=ug.Model())
    with pytest.raises(ug.InputError, match="prior or model"):
        ug.make_detector(prior=Gaussian(), model=ug.Model())


@pytest.mark.parametrize("prior", [ug.IsotropicPrior(), ug.GainMixturePrior([0], [1])], ids=["isotropic", "mixture"])
def test_our_priors_serve_the_papers_form_with_several_antennas(prior):
    _, network, trials = tiny_case(pilot_length=40, antennas=2)
    own, papers = (ug.UnfoldedDetector(3, prior=each)(network, trials.received).llr.detach() for each in (prior, None))
    assert relative_error(own, papers) < 1e-9


def test_a_recipes_own_prior_is_its_models_channel():
    prior = Gaussian()
    assert ug.LayeredDetector(ug.Recipe("mine", (ug.PooledGamp(),), prior)).model.channel is prior


def test_the_fallback_the_learners_and_the_fit_check_run_on_it(monkeypatch):
    """Every layer that runs anywhere is seen, with its parts."""
    apply, seen = loop.Plan.apply, set()

    def noting(plan, layer, *arguments):
        seen.add((type(layer.step).__name__, type(layer.prior), type(layer.model.output)))
        return apply(plan, layer, *arguments)

    monkeypatch.setattr(loop.Plan, "apply", noting)
    overloaded = draw(random_pilots(40, 300), 1000, [0.2] * 4, antennas=1, ramps=(-0.4, 0.4))
    model = ug.Model(channel=Gaussian(), output=Blanking())
    ug.detect(replace(overloaded, noise_variance=None), model=model, iterations=50, drift="learn", workers=1)
    ug.detect(replace(RECORDING, pilots=RECORDING.pilots[::-1].copy()), model=model, iterations=50, workers=1)
    _, network, trials = tiny_case(windows=1, pilot_length=40)
    never_settling = ug.make_detector(model=model, iterations=50, tolerance=1e-300)
    monkeypatch.setattr(SettledRule, "settled", lambda *_, **__: torch.tensor([False]))
    never_settling(network, trials.received)
    assert {step for step, *_ in seen} >= {"PooledGamp", "PooledEp"}
    assert {parts[1:] for parts in seen} == {(Gaussian, Blanking)}


def with_impulses(recording):
    random, shape = np.random.default_rng(1), recording.received.shape
    return replace(
        recording, received=recording.received + 30 * gaussian(random, *shape) * (random.random(shape) < 0.03)
    )


@pytest.mark.parametrize("name", ["robust", "ep", "unfolded"])
def test_an_output_channel_that_blanks_impulses_removes_most_of_their_errors(name):
    recording = with_impulses(draw(random_pilots(60, 100), 30, [0.08] * 24, antennas=2))
    blanked = ug.detect(recording, name, model=ug.Model(output=Blanking()))
    assert errors(blanked) < errors(ug.detect(recording, name)) / 3


@pytest.mark.parametrize("fronthaul", [ug.Fronthaul(), ug.Fronthaul("qf", bits=3)], ids=["ideal", "qf"])
def test_an_output_channel_that_changes_nothing_is_the_gaussian_one(fronthaul):
    class Same(ug.GaussianOutput):
        pass

    own = ug.detect(RECORDING, model=ug.Model(output=Same()), fronthaul=fronthaul)
    assert relative_error(own.llr, ug.detect(RECORDING, fronthaul=fronthaul).llr) < 1e-5


def test_a_state_dict_of_earlier_releases_loads():
    """They held the prior at the top, and in every layer."""
    detector = ug.UnfoldedDetector(2, prior=ScaledGain())
    state = {name: values for name, values in detector.state_dict().items() if name.endswith("values")}
    holders = ("", "stacks.paper.layers.0.", "stacks.paper.layers.1.")
    detector.load_state_dict(state | {f"{holder}prior.log_factor": torch.tensor(2.0) for holder in holders})
    assert detector.model.channel.log_factor == 2


def test_a_call_on_a_window_keeps_the_chain():
    _, network, trials = tiny_case()
    own = ug.make_detector(model=ug.Model(activity=Sticky()))
    assert torch.equal(own(network, trials.received).llr, ug.RobustDetector()(network, trials.received).llr)


def test_gain_errors_are_learned_beside_covariances():
    recording = ug.simulate("urban", 16, users_per_cell=40, angular_spread_deg=10.0, known_covariances=True)
    lost = recording.channels * (np.random.default_rng(0).random((*recording.channels.shape[:3], 1)) < 0.2)
    blocked = replace(recording, received=recording.received - np.einsum("ln,tnum->tulm", recording.pilots, lost))
    learned = ug.detect(blocked, gain_errors="learn")
    assert learned.gain_prior.weights[0] == pytest.approx(0.2, abs=0.05)
    assert errors(learned) < 0.7 * errors(ug.detect(blocked))
