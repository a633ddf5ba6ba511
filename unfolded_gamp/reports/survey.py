"""What a survey found, in words and in a plot."""

import numpy as np
from matplotlib.figure import Figure

from unfolded_gamp.errors import counted
from unfolded_gamp.learning.drift.summary import changing_power
from unfolded_gamp.learning.survey.estimates import FEWEST_FRAMES
from unfolded_gamp.learning.survey.result import Survey
from unfolded_gamp.reports.figures import COLOURS, new_figure

# A link was seen well enough if its frames alone give its gain to within this standard error.
_ENOUGH_DB = 1.0


def survey_lines(survey: Survey) -> list[str]:
    n_users, n_aps, length, antennas = survey.sizes
    enough = survey.gain_error_db <= _ENOUGH_DB
    links = counted(len(survey.links), "link")
    sizes = [counted(survey.n_frames, "frame"), counted(n_users, "user"), counted(n_aps, "AP")]
    leaning = counted(int((survey.seen & ~enough).sum()), "weaker or rarer one leans", "weaker or rarer ones lean")
    rare = counted(int((survey.sums.sure_frames < FEWEST_FRAMES).sum()), "user was", "users were")
    unseen = counted(int((~survey.seen).sum()), "link keeps", "links keep")
    lines = [
        f"{', '.join(sizes)}, L={length}, M={antennas}, {links}",
        f"Saw enough of {enough.sum():,} of {links} (gain within {_ENOUGH_DB:g} dB); {leaning} on the others",
        f"{rare} active in fewer than {FEWEST_FRAMES} frames; {unseen} what was stated",
    ]
    if survey.gain_scale_db:
        lines.append(f"The stated gains were first moved by {survey.gain_scale_db:+.1f} dB")
    if survey.pilot_correlation is not None:
        lines.append(f"Drift along the pilot: {changing_power(survey.pilot_correlation)}")
    if not survey.seen.any():
        return lines
    chosen = enough if enough.any() else survey.seen
    change = 10 * np.log10(survey.gains[chosen] / survey.stated_gains[chosen])
    lines.append(
        f"Gains: learned minus stated is {change.mean():+.1f} dB on average, spread {change.std():.1f} dB"
        if change.any()
        else "Gains: as stated"
    )
    if survey.covariances is not None:
        powers = np.linalg.eigvalsh(survey.covariances[chosen])
        share = np.median(powers[:, -1] / powers.sum(1))
        lines.append(f"Covariances: a link's strongest direction has {share:.0%} of its power (median; 1/M is none)")
    elif antennas > 1:
        lines.append("Covariances: no clear directions, so every link is taken as gain·I")
    if survey.p_active is None or survey.p_stay is None:
        return [*lines, "Activity: no clear departure from the stated or pooled statistics"]
    ranges = []
    for name, values in (("p_active", survey.p_active), ("p_stay", survey.p_stay)):
        low, high = np.percentile(values, [5, 95])
        ranges.append(f"{name} {low:.3g} to {high:.3g}")
    return [*lines, f"Activity: {', '.join(ranges)} (5% to 95% of the users)"]


def plot_gains(survey: Survey) -> Figure:
    """One dot a link."""
    figure, (panel,) = new_figure(width=5.2, height=4.8)
    positive = survey.stated_gains > 0
    enough = survey.gain_error_db <= _ENOUGH_DB
    groups = {"weak or rare": survey.seen & ~enough, "seen enough": enough, "kept as stated": positive & ~survey.seen}
    for (label, chosen), colour in zip(groups.items(), (COLOURS[4], COLOURS[0], COLOURS[7]), strict=True):
        stated, learned = (10 * np.log10(gains[chosen]) for gains in (survey.stated_gains, survey.gains))
        panel.plot(
            stated, learned, ".", markersize=2, color=colour, label=f"{label} ({chosen.sum():,})", rasterized=True
        )
    level = 10 * np.log10(survey.stated_gains.max())
    panel.axline((level, level), slope=1, color="black", linewidth=0.8)
    title = f"Survey of {counted(survey.n_frames, 'frame')}"
    panel.set(xlabel="Stated gain (dB)", ylabel="Learned gain (dB)", title=title)
    panel.legend(fontsize=8, markerscale=4, loc="upper left")
    return figure
