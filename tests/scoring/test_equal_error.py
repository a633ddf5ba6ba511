"""The equal error rate, against a closed form and a search over all thresholds."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from unfolded_gamp.scoring.equal_error import count_between, equal_error_rate

pytestmark = pytest.mark.quick


def of(margins, activity, groups=1):
    pairs = zip(torch.tensor(margins).chunk(groups), torch.tensor(activity).chunk(groups), strict=True)
    return equal_error_rate(np.stack([count_between(*pair).numpy() for pair in pairs]))


def gaussians(seed, size, gap):
    random = np.random.default_rng(seed)
    activity = random.random(size) < 0.1
    return random.normal(size=size) + gap * activity, activity


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, -6), (0.01, 0), (300, -900)])
def test_it_equals_a_search_over_all_thresholds_on_any_scale(scale, offset):
    scores, activity = gaussians(0, 40_000, gap=3)
    in_order = activity[scores.argsort()]
    misses, false_alarms = in_order.cumsum() / activity.sum(), 1 - (~in_order).cumsum() / (~activity).sum()
    expected = misses[np.abs(misses - false_alarms).argmin()]
    assert of(scale * scores + offset, activity)["equal_error_rate"] == pytest.approx(expected, rel=0.03)


def test_its_interval_holds_the_closed_form():
    intervals = [of(*gaussians(seed, 4000, gap=3), groups=16)["equal_error_rate_interval"] for seed in range(60)]
    assert sum(low < norm.cdf(-1.5) < high for low, high in intervals) >= 57
    assert np.median([high / low for low, high in intervals]) < 2.5


def test_the_extremes():
    activity = np.arange(100) < 10
    assert of(np.where(activity, 5.0, -5.0), activity)["equal_error_rate"] == 0
    assert of(np.where(activity, -5.0, 5.0), activity)["equal_error_rate"] == 1
    assert of(np.zeros(100), activity)["equal_error_rate"] == pytest.approx(0.5)
    assert of(np.zeros(100), activity & False)["equal_error_rate"] is None
