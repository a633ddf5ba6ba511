"""Every part beside every other. A pair works, or is one of the few that have no meaning."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from drawn import errors
from own_parts import Blanking, Cautious, ScaledGain, Sticky

import unfolded_gamp as ug
from unfolded_gamp.model.output.clipping import Clipping
from unfolded_gamp.model.output.impulses import Impulses

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
SITE = {"tiers": 1, "users_per_cell": 40, "pilot_length": 36, "antennas": 2, "min_distance_m": 150.0}


@cache
def recording():
    return ug.simulate("small", 24, **SITE, gain_error_db=6.0, angular_spread_deg=5.0, snr_db=10.0)


@cache
def survey():
    found = ug.survey(recording())
    assert found.covariances is not None
    return found


@cache
def received(padded, clipped):
    """With up to five symbols missing from each frame, or with the highest value of each antenna cut off."""
    samples = np.array(recording().received)
    if clipped:
        limits = np.sort(np.concatenate([samples.real, samples.imag], 2), 2)[:, :, -2:-1]
        samples = np.minimum(samples.real, limits) + 1j * np.minimum(samples.imag, limits)
    for number, frame in enumerate(samples if padded else []):
        frame[:, SITE["pilot_length"] - number % 6 :] = 0
    return samples


def own_step():
    controls = {0: ug.Controls(damping=0.7, residual_weight=1.0)}
    return ug.LayeredDetector(ug.Recipe("mine", (Cautious(),), ug.IsotropicPrior(), controls), 12)


# For each: the place that it fills, and its keyword and value. Two for one place are not a pair.
PARTS = {
    "neural traffic": ("activity", "traffic", lambda: "general"),
    "own traffic": ("activity", "traffic", Sticky),
    "denoiser": ("prior", "channel", ScaledGain),
    "denoiser per layer": ("prior", "channel", lambda: ug.PerLayer(ScaledGain(), 2)),
    "gain mixture": ("prior", "channel", lambda: ug.GainMixturePrior([-5, 0, 5], [1, 2, 1])),
    "learned gain errors": ("gain errors", "gain_errors", lambda: "learn"),
    "survey": ("survey", "survey", survey),
    "drift": ("drift", "frequency_offset", lambda: 0.1),
    "learned noise": ("noise", "noise_variance", lambda: "learn"),
    "output channel": ("output", "output_channel", Blanking),
    "impulses": ("output", "output_channel", lambda: Impulses([0, 5], [9, 1], shared=True)),
    "clipping": ("output", "output_channel", lambda: Clipping(Impulses([0, 30], [99, 1]))),
    "missing symbols": ("samples", "padded", lambda: True),
    "quantiser": ("fronthaul", "fronthaul", lambda: ug.Fronthaul("qf", bits=8)),
    "local decisions": ("fronthaul", "fronthaul", lambda: ug.Fronthaul("df", bits=8)),
    "own step": ("detector", "detector", own_step),
    "unfolded": ("detector", "detector", lambda: ug.make_detector("unfolded")),
    "stream": ("window", "window", lambda: ug.Window(streaming=True)),
    "workers": ("workers", "workers", lambda: 2),
    "false_alarm": ("threshold", "false_alarm", lambda: 0.05),
}
PRIORS, TRAFFIC = ("denoiser", "denoiser per layer", "gain mixture"), ("neural traffic", "own traffic")
NO_MEANING = {
    **{(prior, "learned gain errors"): "would replace the detector's own prior" for prior in PRIORS},
    **{(traffic, "local decisions"): "each AP detects alone" for traffic in TRAFFIC},
}
PAIRS = [pair for pair in itertools.combinations(PARTS, 2) if PARTS[pair[0]][0] != PARTS[pair[1]][0]]


def under(names, recording, **options):
    options = {"workers": 1} | {PARTS[name][1]: PARTS[name][2]() for name in names} | options
    detector = options.pop("detector", None) or ug.RobustDetector(20)
    detector.model = ug.Model(channel=options.pop("channel", None), output=options.pop("output_channel", None))
    options.pop("padded", None)
    return ug.detect(recording, detector, **options)


@cache
def detect(*names, clipped=False):
    samples = received("missing symbols" in names, clipped or "clipping" in names)
    return under(names, replace(recording(), received=samples))


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_a_pair_works_or_has_no_meaning(first, second):
    if (first, second) in NO_MEANING:
        with pytest.raises(ug.InputError, match=NO_MEANING[first, second]):
            detect(first, second)
        return
    both = detect(first, second)
    assert np.isfinite(both.llr).all() and np.isfinite(both.estimates).all()
    assert errors(both) <= 1.5 * (errors(detect(first)) + errors(detect(second))) + 10
    for kept, dropped in ((first, second), (second, first)):
        alone = detect(kept, clipped=True) if dropped == "clipping" else detect(kept)
        if dropped == "workers":
            np.testing.assert_allclose(np.tanh(both.llr), np.tanh(alone.llr), atol=0.02)
        elif dropped == "false_alarm":
            assert 0.02 < both.scores["false_alarm_rate"] < 0.12
        elif {kept, dropped} != {"survey", "learned gain errors"}:  # the survey leaves none to find
            assert not np.array_equal(both.llr, alone.llr), f"{dropped} had no effect"


@cache
def fixed_devices(padded):
    sizes = {"users_per_cell": 60, "pilot_length": 20, "antennas": 2, "snr_db": -1.0, "p_stay": 0.2}
    return ug.simulate("cell", 64, **sizes, steady_share=0.95, gain_error_db=6.0, shortest_pilot=16 if padded else None)


@cache
def site():
    return under((), fixed_devices(False), model="learn").site


@pytest.mark.parametrize("how", ["learned", "live", "saved"])
@pytest.mark.parametrize("name", sorted(PARTS.keys() - {"survey", "stream"}))
def test_a_sites_model_removes_errors_beside_every_part(name, how):
    own = fixed_devices(name == "missing symbols")
    window = ug.Window(streaming=how == "live")
    if how == "live" and name in ("local decisions", "false_alarm"):
        with pytest.raises(ug.InputError, match=r"nothing to learn from|stays as it is"):
            under([name], own, model="learn", window=window)
        return
    result = under([name], own, model=site() if how == "saved" else "learn", window=window)
    assert np.isfinite(result.llr).all() and np.isfinite(result.estimates).all()
    if name == "false_alarm":
        assert 0.02 < result.scores["false_alarm_rate"] < 0.12
    elif (name, how) != ("own traffic", "live"):  # that one expects long bursts, and makes most of the errors itself
        wrong, without = ((each.active != each.activity)[32:] for each in (result, under([name], own, window=window)))
        assert result.site.kept and wrong.sum() < without.sum()
