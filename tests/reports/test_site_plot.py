"""The figure of a learned site shows its values."""

from dataclasses import replace

import numpy as np
import pytest
from sites import true_site

from unfolded_gamp.learning.base import Verdict
from unfolded_gamp.learning.site.plot import plot_site
from unfolded_gamp.reports.plots import plot_activity_and_site

VERDICTS = (
    Verdict("traffic", False, "none", -12.0),
    Verdict("gains", True, "5 dB off", 3400.0),
    Verdict("noise", True, "learned"),
)


@pytest.fixture(scope="module")
def site():
    changes = {"tiers": 1, "users_per_cell": 50, "antennas": 4, "gain_error_db": 5.0, "steady_share": 0.7}
    return replace(true_site("small", **changes), verdicts=VERDICTS, n_frames=40)


def test_it_shows_the_verdicts_the_gains_and_the_shares(site):
    figure = plot_site(site)
    verdicts, gains, shares = figure.axes
    assert [label.get_text() for label in verdicts.get_yticklabels()] == ["Noise", "Gains", "Traffic"]
    assert [text.get_text() for text in verdicts.texts] == ["kept", "+3,400, kept", "-12, not kept"]
    np.testing.assert_allclose(gains.collections[0].get_offsets().T, 10 * np.log10([site.stated_gains, site.gains]))
    # 0.7 of the power is steady, and a quarter of the rest lies in the same direction.
    (bar,) = (bar for bar in shares.containers[0] if bar.get_height())
    assert bar.get_height() == 50 and bar.get_x() < 0.775 < bar.get_x() + bar.get_width()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_site_with_nothing_stated_and_nothing_kept_is_drawn_below_the_activity(site):
    bare = replace(site, stated_gains=np.ones(50), covariances=None, steady=None, verdicts=(), sightings=np.zeros(50))
    figure = plot_activity_and_site(np.eye(8, 50, dtype=bool), None, bare)
    raster, _, _, gains = figure.axes
    assert len(raster.collections[0].get_offsets()) == 8
    assert sum(bar.get_height() for bar in gains.patches) == 50
    assert figure._repr_png_().startswith(b"\x89PNG")
