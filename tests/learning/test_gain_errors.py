"""``gain_errors=learn`` helps where gains are wrong, changes nothing where they are right, or is refused."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from drawn import draw, errors, random_pilots

import unfolded_gamp as ug
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.gain_errors import with_gain_errors
from unfolded_gamp.learning.options import LearningOptions
from unfolded_gamp.model.channel.gain_mixture import GainMixturePrior

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")
quiet = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")


def blocked(length=12, antennas=8, **options):
    """Each of 60 devices reaches 3 of the 8 APs that expect it."""
    true_gains = np.full((60, 8), 240.0)
    for user in range(60):
        true_gains[user, np.random.default_rng(user).permutation(8)[:5]] = 0.02
    pilots = random_pilots(length, 60)
    return draw(pilots, 240, [0.1] * 8, antennas=antennas, aps=8, true_gains=true_gains, **options)


BLOCKED = blocked()


def test_it_cuts_the_errors_of_gains_that_are_6_db_wrong():
    random = np.random.default_rng(0)
    gains = 10 ** random.uniform(1, 3, (100, 3))
    true_gains = gains * 10 ** random.normal(0, 0.6, gains.shape)
    recording = draw(random_pilots(14, 100), gains, [0.12] * 24, antennas=4, aps=3, true_gains=true_gains)
    with pytest.warns(ug.DetectionWarning):
        before = ug.detect(recording)
    after = ug.detect(recording, gain_errors="learn")
    assert after.fit.ok and errors(after) < 0.6 * errors(before)


def test_the_advice_helps_and_ends_the_warning():
    with pytest.warns(ug.DetectionWarning, match="gain_errors=learn, or .*survey"):
        before = ug.detect(BLOCKED)
    after = ug.detect(BLOCKED, gain_errors="learn")
    assert after.fit.ok and errors(after) < errors(before) and before.gain_weights is None
    assert after.gain_factors_db[0] == -40 and after.gain_weights[0] == pytest.approx(5 / 8, abs=0.1)


def test_it_is_not_advised_where_it_would_be_refused():
    with pytest.warns(ug.DetectionWarning, match="survey") as caught:
        ug.detect(BLOCKED, prior=ug.IsotropicPrior())
    assert not any("gain_errors" in str(each.message) for each in caught)


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"detector": "unfolded"},
        {"detector": "ep"},
        {"window": ug.Window(streaming=True)},
        {"max_delay": 1},
        {"traffic": "general"},
    ],
    ids=str,
)
def test_it_works_with(options):
    recording = BLOCKED
    if "max_delay" in options:
        noise = np.random.default_rng(0).normal(size=(8, 8, 1, 8))
        recording = replace(BLOCKED, received=np.concatenate([noise, np.stack(list(BLOCKED.received))], 2))
        recording = replace(recording, max_delay=1)
    result = ug.detect(recording, gain_errors="learn", **options)
    assert result.gain_prior is not None and errors(result) <= 1


@quiet
def test_it_works_with_drift():
    result = ug.detect(blocked(32, 2, ramps=(-0.5, 0.5)), gain_errors="learn", frequency_offset=0.5)
    assert result.gain_weights[0] > 0.4 and errors(result) <= 1


@quiet
def test_a_learned_noise_level_is_learned_again():
    recording = ug.simulate("cell", 12, gain_error_db=6.0, antennas=2, pilot_length=60, snr_db=0)
    plain, mixed = (ug.detect(recording, noise_variance="learn", gain_errors=mode) for mode in ("none", "learn"))
    assert plain.learned["noise_variance"] > 2 * recording.noise_variance
    assert mixed.learned["noise_variance"] == pytest.approx(recording.noise_variance, rel=0.3, abs=0)
    assert errors(mixed) < errors(plain)


def test_equal_gains_that_hide_strong_users_get_the_advice_once():
    true_gains = 100 * 10 ** np.random.default_rng(0).normal(0, 1, (100, 1))
    recording = draw(random_pilots(48, 100), 100, [0.1] * 8, antennas=4, true_gains=true_gains)
    with pytest.warns(ug.DetectionWarning, match="placeholders.*survey.*gain_errors=learn gain_scale_db=learn"):
        before = ug.detect(recording)
    with pytest.warns(ug.DetectionWarning, match="placeholders.*survey") as caught:
        after = ug.detect(recording, gain_errors="learn", gain_scale_db="learn")
    assert "gain_errors" not in str(caught[0].message) and errors(after) <= errors(before)


@quiet
@pytest.mark.parametrize(
    "changes", [{}, {"channel_memory": 1.0}, {"pilot_length": 8}, {"antennas": 4, "rician_k": 5.0}], ids=str
)
def test_right_gains_stand_and_the_result_is_the_plain_one(changes):
    recording = ug.simulate("small", 8, **{"users_per_cell": 60, "pilot_length": 20, **changes})
    plain, asked = (ug.detect(recording, iterations=20, gain_errors=mode) for mode in ("none", "learn"))
    assert np.array_equal(plain.llr, asked.llr) and asked.gain_prior is None
    assert "stated gains stand" in repr(asked) and asked.gain_weights.tolist() == [1]


@quiet
def test_the_callers_detector_stays_as_it_was_and_keeps_its_choice_of_layers():
    detector = ug.make_detector("unfolded")
    assert len(detector.layers)
    before = detector.describe()
    result = ug.detect(BLOCKED, detector, gain_errors="learn")
    assert detector.prior is None and detector.describe() == before
    assert np.array_equal(result.llr, ug.detect(BLOCKED, "unfolded", prior=result.gain_prior).llr)


def test_the_command_writes_a_prior_that_a_live_stream_takes(run, tmp_path):
    ug.save_recording(tmp_path / "in.npz", BLOCKED)
    printed = run("detect", "input=in.npz", "output=o.npz", "gain_errors=learn", "workers=2").out
    saved = np.load("o.npz")
    assert printed.count("Gain errors: ") == 1 and str(saved["gain_errors"]) in printed
    prior = GainMixturePrior(saved["gain_factors_db"], saved["gain_weights"])
    network = ug.Network.build(BLOCKED.deployment())
    stream = ug.StreamingDetector(ug.RobustDetector(prior=prior), network, lag=0, check_fit=False)
    active = torch.cat([stream.push(torch.from_numpy(frame)[None]).active[0] for frame in BLOCKED.received])
    assert (active.numpy() != saved["active"]).sum() <= 1


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"detector": "analytic"}, "detector=analytic keeps its own"),
        ({"detector": "covariance"}, "detector=covariance keeps its own"),
        ({"detector": "unfolded", "checkpoint": "neutral"}, "the paper's form"),
        ({"prior": ug.IsotropicPrior()}, "own prior"),
    ],
)
def test_refusals(options, reason):
    with pytest.raises(ug.InputError, match=reason):
        ug.detect(BLOCKED, gain_errors="learn", **options)


def test_ranks_are_refused():
    context = LearningContext(BLOCKED.received, LearningOptions(gain_errors="learn"), shared=True)
    with pytest.raises(ug.InputError, match="torchrun"):
        with_gain_errors(Knowledge(BLOCKED), context)


def test_another_value_gets_one_line(refused, recording_file):
    line = refused("detect", f"input={recording_file}", "output=o.npz", "gain_errors=banana")
    assert "gain_errors=banana is not one of: none, learn" in line
