"""From the input's units to unit-norm pilots and powers in units of each AP's noise."""

import torch
from torch import Tensor

from unfolded_gamp.errors import require
from unfolded_gamp.system.deployment import Deployment

# `look_white` seeks only gross structure, so a few users and steps do. Each costs a pass over the pilots.
_PROBES, _POWER_ITERATIONS = 24, 4
# Beyond this length GAMP does as well as EP on orthogonal rows, in a tenth of the time or less.
_LONGEST_ORTHOGONAL = 128


def scale_links(deployment: Deployment, energies: Tensor, dtype: torch.dtype) -> tuple[dict[str, Tensor], Tensor]:
    """The per-link fields of `Block`, [E] each, and the factor that turns an estimate into the input's units."""
    links = deployment.links
    snr_per_gain = energies[links.users] / deployment.noise_variance[links.aps]
    gains = links.gains * snr_per_gain
    link_scale = torch.where(snr_per_gain > 0, snr_per_gain.rsqrt(), 0)
    require(
        gains.max() < torch.finfo(dtype).max ** 0.5,
        f"the largest gain is {10 * gains.max().log10():.0f} dB above noise_variance: "
        "check that they share one unit, or use dtype=float64",
    )
    by_link = {
        "gains": gains,
        "p_active": deployment.chain.p_active.expand(deployment.n_users)[links.users],
        "nominal_energies": _nominal_energies(energies, deployment.pilot_length)[links.users],
        "weights": (link_scale / link_scale.max()).square(),
    }
    return by_link, link_scale


def _nominal_energies(energies: Tensor, length: int) -> Tensor:
    """Squared norms over their nominal value, if they vary only as Gaussian pilots do; otherwise ones."""
    mean = energies.mean()
    if (energies / mean).var(correction=0) > 1.5 / length or energies.min() == 0:
        return torch.ones_like(energies)
    drawn_for_unit_norm = (mean - 1).abs() < 4 / (length * len(energies)) ** 0.5
    return energies if drawn_for_unit_norm else energies / mean


def look_white(pilots: Tensor) -> bool:
    """Whether unit-norm pilots, [2L, N], are near enough to independent zero-mean ones for GAMP.

    For those, L·|aᵢᴴaⱼ|² has mean 1 and mean square 2, or 3 if they are real. Correlated symbols raise the first, and
    reuse raises the second; a few users are compared with all. A common mean shows in the largest eigenvalue of A·Aᴴ.
    Rows of a DFT or Hadamard matrix pass all that, and show by being orthogonal.
    """
    length, n_users = len(pilots) // 2, pilots.shape[1]
    if not length or n_users < 2:
        return True
    if length < n_users and length <= _LONGEST_ORTHOGONAL and _rows_are_orthogonal(pilots):
        return False
    probes = torch.linspace(0, n_users - 1, min(_PROBES, n_users), device=pilots.device).long()
    overlaps = _correlate(pilots[:, probes].T, pilots).square().sum(0)
    others = length * overlaps[probes[:, None] != torch.arange(n_users, device=pilots.device)]
    sampling = 6 / len(others) ** 0.5
    largest = _largest_eigenvalue(pilots) * length / n_users
    expected = (1 + (length / n_users) ** 0.5) ** 2
    ordinary = others.mean() < 1.2 + sampling and others.square().mean() < 5 + 10 * sampling
    return bool(ordinary and largest < 2 * expected + 1)


def _rows_are_orthogonal(pilots: Tensor) -> bool:
    """Whether the rows overlap far less than independent ones, as they still do with some columns left out.

    A pair's squared overlap, over its expectation for random phases and capped at 1, has mean 0.63 for independent
    rows, or 0.52 if they are real, and a deviation of 0.4.
    """
    rows = torch.complex(*pilots.detach().chunk(2))[: 2 * _PROBES]
    powers = rows.abs().square()
    expected = (powers @ powers.T).triu(1)
    overlaps = ((rows @ rows.mH).abs().square() / expected)[expected > 0].clamp(max=1)
    return len(overlaps) > 0 and bool(overlaps.mean() < 0.45 - 1.6 / len(overlaps) ** 0.5)


def _correlate(vectors: Tensor, pilots: Tensor) -> Tensor:
    """The real and imaginary part, [2, K, N], of Aᴴ·v for ``vectors`` [K, 2L]."""
    real, imaginary = vectors.chunk(2, 1)
    return torch.stack([vectors, torch.cat([imaginary, -real], 1)]) @ pilots


def _largest_eigenvalue(pilots: Tensor) -> Tensor:
    """From below, by power iteration."""
    vector = pilots.sum(1) + pilots[:, 0]
    for _ in range(_POWER_ITERATIONS):
        weights = _correlate(torch.nn.functional.normalize(vector, dim=0)[None], pilots)[:, 0]
        by_real, by_imaginary = weights @ pilots.T
        real, imaginary = by_real.chunk(2)
        turned_real, turned_imaginary = by_imaginary.chunk(2)
        vector = torch.cat([real - turned_imaginary, imaginary + turned_real])
    return vector.norm()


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
        norm = torch.linalg.vector_norm(parts, dim=(1, 2))
        norms[users] = norm
        # A user with an all-zero pilot cannot be detected. It gets gain 0, and any unit vector serves.
        unit = parts / norm[:, None, None]
        if not norm.all():
            unit = torch.where(norm[:, None, None] > 0, unit, (2 * length) ** -0.5)
        planar[:, :, users] = unit.to(dtype).permute(2, 1, 0)
    return planar.flatten(0, 1), norms.square()
