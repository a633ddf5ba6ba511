"""The memory that a worker needs, which decides how many there are.

These are upper bounds for the built-in detectors, set from the measured peaks of forked workers. A batch counts
twice, because `Network.batch_size` gives it half of what is free. With less, its size would depend on the workers.
"""

import torch

from unfolded_gamp.layout.columns import Columns
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.planning import numbers_per_entry, table_entries, windows_of_width
from unfolded_gamp.system.deployment import Deployment

# Copies of the links' pilots that layers derive from a network: ranked, in tiers, packed, in bfloat16, and for EP.
_DERIVED_COPIES = 4
# Copies that a network holds, and that building it takes.
_BUILT_COPIES = 2
# EP's table, for the links in their own order and in ranked order.
_TABLES = 2
# Real numbers in the pieces of EP's algebra.
_ALGEBRA_NUMBERS = 6_000_000
# Of a result: one in the worker, two on their way, and one in the parent.
_COPIES_IN_TRANSIT = 4
# Of a simulated trial, for each link, antenna and frame.
_DRAWN_BYTES = 64


def detection_bytes(network: Network, windows: int, frames: int, antennas: int) -> int:
    """For a batch of ``windows`` on a network that the worker inherits. What it derives from that is its own."""
    columns = sum(block.users.numel() for block in network.blocks)
    derived = _derived_numbers(columns, network.pilot_length, network.white_pilots) * network.dtype.itemsize
    return 2 * windows * network.window_bytes(frames, antennas) + derived


def transit_bytes(network: Network, frames: int, antennas: int) -> int:
    """For the samples and the results of so many frames, where a worker returns far more than it works on at once."""
    estimates = network.n_links + (0 if network.columns is None else network.n_columns)
    complex_entries = (estimates + network.n_aps * network.pilot_length) * antennas
    return _COPIES_IN_TRANSIT * frames * 2 * (complex_entries + network.n_users) * network.dtype.itemsize


def drawn_bytes(deployment: Deployment, frames: int) -> int:
    """For simulating so many frames, over all trials."""
    samples = deployment.n_aps * deployment.received_length
    return _DRAWN_BYTES * frames * (len(deployment.links) + samples) * deployment.antennas


def layout_bytes(deployment: Deployment, dtype: torch.dtype) -> int:
    """For a network that the worker builds itself, with all that it derives from it."""
    columns, length = _count_columns(deployment), deployment.received_length
    built = _BUILT_COPIES * 2 * (columns + deployment.n_users) * length
    return (built + _derived_numbers(columns, length, white=True)) * dtype.itemsize


def batch_bytes(deployment: Deployment, dtype: torch.dtype, windows: int, frames: int) -> int:
    """For a batch of ``windows`` on the network of `layout_bytes`."""
    antennas = deployment.antennas
    per_link, per_sample = numbers_per_entry(None if deployment.links.covariances is None else antennas, worst=True)
    entries = _count_columns(deployment) * per_link + deployment.n_aps * deployment.received_length * per_sample
    per_user, _ = numbers_per_entry(None, worst=False)
    by_user = per_user * deployment.n_users * (deployment.max_delay + 1)
    return 2 * windows * frames * (entries * antennas + by_user) * dtype.itemsize


def most_windows(deployment: Deployment, frames: int) -> int:
    """The most that `Network.batch_size` can give, before the network is built."""
    widest = max(deployment.links.counts) * (deployment.max_delay + 1)
    return max(windows_of_width(widest, frames * deployment.antennas), 1)


def _count_columns(deployment: Deployment) -> int:
    if deployment.pilot_correlation is None:
        return len(deployment.links) * (deployment.max_delay + 1)
    return len(Columns.choose(deployment).links)


def _derived_numbers(columns: int, length: int, white: bool) -> int:
    """On pilots that are not white, EP works in float64."""
    for_ep = _TABLES * table_entries(columns, length) + _ALGEBRA_NUMBERS
    return _DERIVED_COPIES * 2 * columns * length + (for_ep if white else 2 * for_ep)
