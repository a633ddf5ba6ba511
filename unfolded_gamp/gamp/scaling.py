"""From the input's units to unit-norm pilots and powers in units of each AP's noise."""

import torch
from torch import Tensor

from unfolded_gamp.errors import require
from unfolded_gamp.system.deployment import Deployment

_PROBES = 24


def scale_links(deployment: Deployment, energies: Tensor, dtype: torch.dtype) -> tuple[dict[str, Tensor], Tensor]:
    """The per-link fields of `Block`, [E] each, and the factor that turns an estimate into the input's units."""
    links = deployment.links
    snr_per_gain = energies[links.users] / deployment.noise_variance[links.aps]
    gains, link_scale = links.gains * snr_per_gain, torch.where(snr_per_gain > 0, snr_per_gain.rsqrt(), 0)
    require(
        gains.max() < torch.finfo(dtype).max ** 0.5,
        f"the largest gain is {10 * gains.max().log10():.0f} dB above noise_variance: "
        "check that they share one unit, or use dtype=float64",
    )
    return {
        "gains": gains,
        "p_active": deployment.chain.p_active.expand(deployment.n_users)[links.users],
        "nominal_energies": _nominal_energies(energies, deployment.pilot_length)[links.users],
        "weights": (link_scale / link_scale.max()).square(),
    }, link_scale


def _nominal_energies(energies: Tensor, length: int) -> Tensor:
    """Squared norms over their nominal value, if they vary only as Gaussian pilots do; otherwise ones."""
    mean = energies.mean()
    if (energies / mean).var(correction=0) > 1.5 / length or energies.min() == 0:
        return torch.ones_like(energies)
    drawn_for_unit_norm = (mean - 1).abs() < 4 / (length * len(energies)) ** 0.5
    return energies if drawn_for_unit_norm else energies / mean


def look_white(pilots: Tensor) -> bool:
    """Whether unit-norm pilots, [2L, N], overlap no more than independent zero-mean ones do.

    For those, L·|aᵢᴴaⱼ|² has mean 1 and mean square 2, or 3 if they are real. A common mean or correlated symbols
    raise the first, and reuse raises the second. GAMP bears a little of either. A few users are compared with all.
    """
    length, n_users = len(pilots) // 2, pilots.shape[1]
    if not length or n_users < 2:
        return True
    probes = torch.linspace(0, n_users - 1, min(_PROBES, n_users), device=pilots.device).long()
    real, imaginary = pilots[:, probes].chunk(2)
    overlaps = (torch.cat([real, imaginary]).T @ pilots).square() + (torch.cat([-imaginary, real]).T @ pilots).square()
    others = length * overlaps[probes[:, None] != torch.arange(n_users, device=pilots.device)]
    sampling = 6 / len(others) ** 0.5
    return bool(others.mean() < 1.2 + sampling and others.square().mean() < 5 + 10 * sampling)


def unit_pilots(deployment: Deployment, dtype: torch.dtype, with_pilots: bool) -> tuple[Tensor, Tensor]:
    """Unit-norm pilots as [2L, N] reals, and the [N] float64 squared norms that were taken out."""
    n_users, length, device = deployment.n_users, deployment.pilot_length, deployment.device
    if not with_pilots:
        given = deployment.pilot_energies
        energies = torch.ones(n_users, dtype=torch.float64, device=device) if given is None else given
        return torch.empty(0, n_users, dtype=dtype, device=device), energies
    planar = torch.empty(2, length, n_users, dtype=dtype, device=device)
    norms = torch.empty(n_users, dtype=torch.float64, device=device)
    for first in range(0, n_users, 512):
        users = slice(first, first + 512)
        parts = torch.view_as_real(deployment.pilots.T[users]).double()
        norm = norms[users] = torch.linalg.vector_norm(parts, dim=(1, 2))
        # A user with an all-zero pilot cannot be heard. It gets gain 0, and any unit vector serves.
        unit = torch.where(norm[:, None, None] > 0, parts / norm[:, None, None], (2 * length) ** -0.5)
        planar[:, :, users] = unit.permute(2, 1, 0)
    return planar.flatten(0, 1), norms.square()
