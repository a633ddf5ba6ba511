"""Where APs and users stand. Positions are [count, 2] float64: metres east and north."""

import math
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from unfolded_gamp.hardware import CPU
from unfolded_gamp.system.seeding import uniform


@dataclass(frozen=True)
class Sites:
    """Named positions, [count, 2], in metres."""

    positions: Tensor
    names: tuple[str, ...]


def hexagonal_cell_count(tiers: int) -> int:
    return 3 * tiers * (tiers - 1) + 1


def hexagonal_sites(tiers: int, r0: float, device: torch.device = CPU) -> Tensor:
    """Cell centres 2·r0 apart, from the middle outwards. Three tiers are the paper's 19 cells."""
    span = range(1 - tiers, tiers)
    cells = []
    for q, r in product(span, span):
        ring = max(abs(q), abs(r), abs(q + r))
        if ring < tiers:
            cells.append((ring, q, r))
    cells.sort()
    return r0 * torch.tensor([(2 * q + r, math.sqrt(3) * r) for _, q, r in cells], dtype=torch.float64, device=device)


def scatter_users(
    sites: Tensor, per_site: int, r0: float, min_distance: float, hexagonal: bool, generator: torch.Generator
) -> Tensor:
    """Users uniform over each site's cell (a hexagon of inradius r0, or a disc of radius r0), site by site."""
    outer = r0 * 2 / math.sqrt(3) if hexagonal else r0
    wanted = len(sites) * per_site
    offsets = sites.new_empty(0, 2)
    while len(offsets) < wanted:
        area, turn = uniform(generator, 2, wanted + 64)
        radius = (min_distance**2 + area * (outer**2 - min_distance**2)).sqrt()
        angle = 2 * math.pi * turn
        drawn = torch.stack([radius * angle.cos(), radius * angle.sin()], dim=1)
        if hexagonal:
            from_nearest_side = (angle + math.pi / 6) % (math.pi / 3) - math.pi / 6
            drawn = drawn[radius * from_nearest_side.cos() <= r0]
        offsets = torch.cat([offsets, drawn])
    return sites.repeat_interleave(per_site, dim=0) + offsets[:wanted]


def distances(users: Tensor, aps: Tensor) -> Tensor:
    """[users, APs], in metres."""
    return torch.hypot(users[:, None, 0] - aps[:, 0], users[:, None, 1] - aps[:, 1])
