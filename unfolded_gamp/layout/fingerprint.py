"""A few numbers for each link, by which a saved stream knows its network.

A hash would differ with the precision, the device and the grouping of the APs. These differ only by rounding.
"""

import math

import torch
from torch import Tensor

from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.network import Network

# The numbers are logarithms, or of order one.
_ROUNDING = 2e-3
_TINY = 1e-30


@torch.no_grad()
def fingerprint(network: Network) -> dict[str, Tensor]:
    """Float32 tensors on the CPU, by the words for what they stand for. Causes come before what they also change."""
    flat, chain = network.flat, network.chain
    none = torch.zeros(0, device=network.device)
    correlation = network.pilot_correlation
    marks = {
        "coverage": torch.cat([flat.link_users, flat.by_column([_aps(flat, block) for block in flat.blocks])]),
        "pilots": flat.by_column([_pilots(block) for block in flat.blocks]),
        "noise_variance": network.noise_scale[network.aps.argsort()].log(),
        "gains": flat.by_column([block.gains.flatten(1) for block in flat.blocks]).clamp(min=_TINY).log(),
        "covariances": flat.by_column([_covariances(block) for block in flat.blocks]) if flat.directional else none,
        "steady parts": flat.by_column([_steady(block) for block in flat.blocks]) if _has_steady(flat) else none,
        "drift": none if correlation is None else torch.view_as_real(correlation @ _probe(correlation, unit=True)),
        "p_active": chain.p_active.expand(network.n_users).log(),
        "p_stay": chain.p_stay.expand(network.n_users),
    }
    return {name: values.to("cpu", torch.float32) for name, values in marks.items()}


def first_difference(saved: dict[str, Tensor], network: Network) -> str | None:
    """What the ``saved`` `fingerprint` shows to be different in this network, if anything."""
    for name, own in fingerprint(network).items():
        other = saved.get(name, own[:0]).to(own)
        if own.shape != other.shape or not torch.allclose(own, other, rtol=0, atol=_ROUNDING):
            return name
    return None


def _probe(like: Tensor, unit: bool = False) -> Tensor:
    """A chirp as long as the last axis, in complex128. Its rate is irrational, so no family of pilots avoids it."""
    places = torch.arange(like.shape[-1], dtype=torch.float64, device=like.device)
    chirp = (1j * math.sqrt(2) * (places + 1).square()).exp()
    return chirp / len(places) ** 0.5 if unit else chirp


def _aps(network: Network, block: Block) -> Tensor:
    return network.aps[block.rows, None].expand_as(block.users)


def _pilots(block: Block) -> Tensor:
    """[G, 2, E]: each pilot along the probe."""
    probe = _probe(block.pilots[:, : block.pilot_length].mT)
    rows = torch.stack([torch.cat([probe.real, -probe.imag]), torch.cat([probe.imag, probe.real])])
    return rows.to(block.pilots.dtype) @ block.pilots


def _has_steady(network: Network) -> bool:
    beams = network.blocks[0].beams
    return beams is not None and beams.steady is not None


def _steady(block: Block) -> Tensor:
    """[G, E]: the steady share of the power in each link's strongest direction."""
    assert block.beams is not None and block.beams.steady is not None
    odds = block.beams.steady.flatten(1).square()
    return odds / (1 + odds)


def _covariances(block: Block) -> Tensor:
    """[G, E]: each link's power along the probe, over its gain."""
    beams = block.beams
    assert beams is not None
    factors = beams.to_antennas(beams.factors.flatten(-2)).unflatten(-1, (beams.rank, -1))[:, 0, 0].double()
    by_antenna = torch.complex(*factors.unbind(1)).movedim(1, -1)
    directed = (by_antenna @ _probe(by_antenna, unit=True)).abs().square().sum(1)
    return (directed + beams.floors.flatten(1)) / block.gains.flatten(1).clamp(min=_TINY)
