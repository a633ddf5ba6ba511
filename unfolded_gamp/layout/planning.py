"""How APs are grouped into blocks, and windows into batches, to suit the device's cache and memory."""

from collections.abc import Sequence

import torch

from unfolded_gamp.hardware import free_memory, require_memory
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.products import onednn_pays
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.workers.cores import threads_to_plan_for

# Pilot entries in a CPU block: small enough for the cache, large enough to hide Python's overhead.
_CPU_BLOCK_ENTRIES = 200_000
# Frames times antennas in a CPU batch. The pilot products gain nothing from more.
_CPU_COLUMNS = 64
# In a batch on any device.
_MOST_WINDOWS = 256
# Real numbers alive per link, frame and antenna during an iteration, with a margin.
_WORKING_NUMBERS = 32
# With covariances; more for each rank² where an antenna is dead; and for each sample behind a quantiser.
_DIRECTIONAL_NUMBERS = 80
_DEAD_ANTENNA_NUMBERS = 3
_QUANTISED_NUMBERS = 110
# Packed copies treble the memory that the pilots take, so they are kept only up to this many pilot entries.
_PACKED_ENTRIES = 100_000_000
# EP keeps a table of every link's a·aᴴ up to this many entries in the whole deployment.
_TABLE_ENTRIES = 64_000_000
# Where the tiers of `Network.ranked` end, as shares of the largest AP's links.
TIER_ENDS = (0.1, 0.28)


def table_entries(links: int, length: int) -> int:
    """The size of EP's table, or 0 where it is not kept."""
    entries = links * length**2
    return entries if entries <= _TABLE_ENTRIES else 0


def table_fits(deployment: Deployment) -> bool:
    return table_entries(len(deployment.links), deployment.pilot_length) > 0


def numbers_per_entry(rank: int | None, worst: bool) -> tuple[int, int]:
    """Real numbers alive for a link and for a sample, per frame and antenna. ``rank`` is None without covariances."""
    per_sample = _QUANTISED_NUMBERS if worst else _WORKING_NUMBERS
    if rank is None:
        return _WORKING_NUMBERS, per_sample
    return _DIRECTIONAL_NUMBERS + (_DEAD_ANTENNA_NUMBERS * rank**2 if worst else 0), per_sample


def frame_numbers(blocks: Sequence[Block], users: int, antennas: int, worst: bool) -> int:
    """Real numbers alive for one frame. EP's L×L algebra is not among them: it runs in pieces that fit."""
    beams = blocks[0].beams
    per_link, per_sample = numbers_per_entry(beams.rank if beams else None, worst)
    by_block = (len(each.counts) * (max(each.counts) * per_link + each.pilot_length * per_sample) for each in blocks)
    return sum(by_block) * antennas + _WORKING_NUMBERS * users


def windows_in_cache(blocks: Sequence[Block], columns: int) -> int:
    """The most windows of ``columns`` frames times antennas that are quicker together than apart."""
    widest = max(block.users.numel() for block in blocks)
    return windows_of_width(widest, columns) if blocks[0].users.is_cpu else _MOST_WINDOWS


def windows_of_width(widest: int, columns: int) -> int:
    """`windows_in_cache` on a CPU, where the largest block has ``widest`` links."""
    return min(max(_CPU_COLUMNS, _CPU_BLOCK_ENTRIES // widest) // columns, _MOST_WINDOWS)


def plan_blocks(
    deployment: Deployment, aps: list[int], dtype: torch.dtype, entries: float | None, with_pilots: bool
) -> tuple[list[list[int]], bool]:
    """Groups of ``aps`` with up to ``entries`` pilot entries, and whether to pack them. Refuses what cannot fit."""
    counts = deployment.links.counts
    length, device = deployment.pilot_length, deployment.device
    side_by_side = 1
    onednn = onednn_pays(2 * length * max(counts), dtype, device)
    if entries is None and device.type == "cuda":
        entries = free_memory(device) / (12 * dtype.itemsize)
    elif entries is None:
        entries = _CPU_BLOCK_ENTRIES
        threads = threads_to_plan_for()
        # A few threads are quicker with an AP each than sharing one product.
        side_by_side = threads if threads <= 4 and not onednn else 1
    with_links = [ap for ap in aps if counts[ap]]
    groups = _group_aps(with_links, counts, most_links=entries / length, side_by_side=side_by_side)
    padded = sum(len(group) * counts[group[0]] for group in groups)
    pack = onednn and padded * length <= _PACKED_ENTRIES
    if with_pilots:
        needed = ((9 if pack else 3) * padded + 4 * deployment.n_users) * length * dtype.itemsize
        require_memory(needed, f"a network of {padded:,} links with {length:,} pilot symbols", device)
    return groups, pack


def block_sizes_on_cpu(blocks: Sequence[Block], length: int) -> list[int]:
    """How many APs each block would hold on a CPU. They come in the same order on every device."""
    if blocks[0].users.is_cpu:
        return [len(block.counts) for block in blocks]
    counts = [count for block in blocks for count in block.counts]
    groups = _group_aps(list(range(len(counts))), counts, most_links=_CPU_BLOCK_ENTRIES / length, side_by_side=1)
    return [len(group) for group in groups]


def _group_aps(aps: list[int], counts: list[int], most_links: float, side_by_side: int) -> list[list[int]]:
    """Groups of APs of similar size, largest first, so that little is padded."""
    groups: list[list[int]] = []

    def has_room(group: list[int], ap: int) -> bool:
        width = counts[group[0]]
        fits = (len(group) + 1) * width <= most_links
        fills_a_thread = len(group) < side_by_side and counts[ap] > 0.85 * width
        return fits or fills_a_thread

    for ap in sorted(aps, key=lambda ap: -counts[ap]):
        if groups and has_room(groups[-1], ap):
            groups[-1].append(ap)
        else:
            groups.append([ap])
    return groups
