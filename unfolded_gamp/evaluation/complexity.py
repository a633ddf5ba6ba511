"""The paper's table of operation counts (Section IV-F)."""

from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.deployment import Deployment


def operation_counts(deployment: Deployment, window: Window) -> dict[str, float]:
    """Complex multiplications per iteration and decided frame, by the paper's formulas.

    The paper counts the two AMP baselines without user-centric coverage, which ours do use.
    """
    users, aps = deployment.n_users, deployment.n_aps
    length, antennas = deployment.pilot_length, deployment.antennas
    virtual_aps = aps * antennas
    users_per_ap, aps_per_user = len(deployment.links) / aps, len(deployment.links) / users
    amp = (2 * length * users + (length + users) * virtual_aps + 7 / 4 * users + length) * virtual_aps
    gamp = (2 * length * users_per_ap + 17 / 4 * length + 27 / 4 * users_per_ap) * virtual_aps
    return {
        "vamp": amp + 25 / 4 * users,
        "si_amp": amp + 29 / 4 * users,
        "cs_mmv_gamp": gamp + (aps_per_user / 2 + 1) * users,
        "analytic": window.size / window.step * (gamp + (aps_per_user + 67 / 4) * users),
    }
