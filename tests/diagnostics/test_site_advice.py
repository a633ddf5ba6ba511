"""The advice to learn the site, and the fit check under a learned model."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from drawn import draw, errors, gaussian, random_pilots

import unfolded_gamp as ug
from unfolded_gamp.diagnostics.advice import SiteLearning
from unfolded_gamp.model.output.clipping import Clipping
from unfolded_gamp.model.output.impulses import Impulses

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")

GAINS = 10 ** np.random.default_rng(0).uniform(0.8, 2.2, (200, 1))
GOOD = draw(random_pilots(40, 200), GAINS, [0.05] * 24, antennas=4)


def with_impulses(recording, share=0.08):
    random, shape = np.random.default_rng(1), recording.received.shape
    impulses = 20 * gaussian(random, *shape) * (random.random(shape) < share)
    return replace(recording, received=recording.received + impulses)


def clipped(recording, level=0.9):
    parts = recording.received.view(float)
    return replace(recording, received=parts.clip(-level * parts.std(), level * parts.std()).view(complex))


def padded(recording):
    lengths = np.random.default_rng(2).integers(28, 41, recording.n_frames)
    return replace(recording, received=recording.received * (np.arange(40) < lengths[:, None])[:, None, :, None])


def message(result):
    (finding,) = result.fit.findings
    return finding.message


# The recording, and the advice that stays beside model=learn.
FAULTS = {
    "scale": (replace(GOOD, gains=GAINS / 1e3), "gain_scale_db="),
    "noise": (replace(GOOD, noise_variance=100.0), "noise_variance=learn"),
    "activity": (replace(GOOD, p_active=0.002, p_stay=0.002), "p_active=learn"),
    "memory": (replace(GOOD, p_stay=0.97), "p_stay=learn"),
    "impulses": (with_impulses(GOOD), "false alarms"),
    "clipping": (clipped(GOOD, 0.5), "more bits"),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_model_learn_is_advised_first_and_ends_the_warning(kind):
    recording, other_advice = FAULTS[kind]
    before, after = ug.detect(recording), ug.detect(recording, model="learn")
    assert before.fit.kinds == [kind]
    assert other_advice in message(before).partition("; give model=learn, or else ")[2]
    assert after.fit.kinds == [] and errors(after) <= errors(before)


def test_a_detector_that_cannot_use_the_cure_is_named_too():
    recording = FAULTS["impulses"][0]
    assert "give model=learn detector=robust" in message(ug.detect(recording, "analytic"))
    assert "give model=learn, or" in message(ug.detect(FAULTS["scale"][0], "analytic"))
    learned = message(ug.detect(recording, "analytic", model="learn"))
    assert "detector=robust" in learned and "model=learn" not in learned


def test_a_setting_that_model_learn_would_keep_is_named():
    assert "give model=learn without your noise_variance" in message(ug.detect(GOOD, noise_variance=100.0))
    kept = message(ug.detect(GOOD, noise_variance=100.0, model="learn"))
    assert "noise_variance=learn" in kept and "model=learn" not in kept


def test_model_learn_is_not_advised_where_it_is_refused_or_no_cure():
    assert SiteLearning.of(ug.RobustDetector(), refused=True).cure("scale", has_run=False) is None
    rms = np.sqrt(np.mean(abs(GOOD.received) ** 2))
    limited = ug.detect(replace(GOOD, received=GOOD.received / np.maximum(abs(GOOD.received) / rms, 1)))
    assert limited.fit.kinds == ["clipping"] and "model=" not in message(limited)


def test_a_stream_is_advised_in_python():
    recording = FAULTS["impulses"][0]
    stream = ug.StreamingDetector(ug.RobustDetector(), ug.Network.build(recording.deployment()))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for frame in recording.received[:8]:
            stream.push(frame)
    assert len(caught) == 1 and 'give model="learn"' in str(caught[0].message)


@pytest.mark.parametrize(
    ("output", "fault", "kinds"),
    [
        (Impulses(), "impulses", []),
        (Clipping(), "clipping", []),
        (Clipping(), "impulses", ["impulses"]),
        (Impulses(), "clipping", ["clipping"]),
    ],
)
def test_an_output_channel_excuses_only_what_it_models(output, fault, kinds):
    result = ug.detect(FAULTS[fault][0], ug.make_detector(model=ug.Model(output=output)))
    assert result.fit.kinds == kinds
    # The user's own part would stay under model=learn.
    assert not any("model=learn" in finding.message for finding in result.fit.findings)


def test_a_saved_model_that_lacks_a_part_is_told_to_learn_again():
    site = ug.detect(FAULTS["clipping"][0], model="learn").site
    assert "output" in site.kept
    result = ug.detect(FAULTS["impulses"][0], model=site)
    assert result.fit.kinds == ["impulses"] and "give model=learn" in message(result)


@pytest.mark.parametrize("model", [None, "learn"])
def test_missing_symbols_get_a_note_and_pass_for_no_fault(model):
    recording = padded(GOOD)
    result = ug.detect(recording, model=model)
    assert result.fit.ok and result.fit.kinds == ["missing"]
    assert message(result).startswith(f"{(~recording.received.any(3)).sum()} symbols of 960")
    assert abs(result.fit.figures["residual_db"]).max() < 3


@pytest.mark.parametrize(
    ("recording", "kind"),
    [
        (replace(GOOD, pilots=GOOD.pilots.conj()), "pilots"),
        (FAULTS["scale"][0], "scale"),
        (FAULTS["impulses"][0], "impulses"),
    ],
)
def test_missing_symbols_hide_no_fault(recording, kind):
    assert ug.detect(padded(recording)).fit.kinds == [kind, "missing"]


def test_a_coarse_converters_zeros_are_not_missing_symbols():
    weak = draw(random_pilots(40, 200), GAINS / 10, [0.05] * 8, antennas=1)
    rounded = np.round(weak.received / 1.5) * 1.5
    assert not rounded.all() and "missing" not in ug.detect(replace(weak, received=rounded)).fit.kinds


@pytest.mark.parametrize(
    ("changes", "kind"), [({"pilots": GOOD.pilots.conj()}, "pilots"), ({"received": GOOD.received + 2}, "tone")]
)
def test_what_learning_cannot_cure_is_still_named(changes, kind):
    result = ug.detect(replace(GOOD, **changes), model="learn")
    assert result.fit.kinds == [kind] and "model=learn" not in message(result)
