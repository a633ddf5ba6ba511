"""A deployment, laid out for detection."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from unfolded_gamp.errors import InputError, counted
from unfolded_gamp.hardware import free_memory, require_memory, resolve_dtype, standard_arithmetic
from unfolded_gamp.layout.beams import Beams, link_spectra
from unfolded_gamp.layout.block import Block, PilotMatrices
from unfolded_gamp.layout.caching import DerivedOnce
from unfolded_gamp.layout.columns import Columns
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.layout.planning import TIER_ENDS, frame_numbers, plan_blocks, table_fits, windows_in_cache
from unfolded_gamp.layout.precision import count_strong, in_mixed_precision
from unfolded_gamp.layout.scaling import look_white, scale_links, unit_pilots
from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.deployment import Deployment


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor stays as it is, with its gradient."""
    if isinstance(values, Tensor):
        return values
    try:
        # A copy, since torch takes neither a read-only array nor one with negative strides.
        return torch.from_numpy(np.array(values, order="C"))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a tensor or a numeric array, got {type(values).__name__}") from None


def _alone(values: Tensor) -> Tensor:
    return values


class _Source:
    """A network's deployment. Copies share it, and a pickle goes without, since it holds functions."""

    def __init__(self, deployment: Deployment | None = None) -> None:
        self.deployment = deployment

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


@dataclass(frozen=True)
class Network:
    """The factor graph: blocks of APs, and the users that tie them together. Its size is E·L.

    Attributes:
        pilot_length: the symbols received, which late devices may make more than the pilots have.
        most_links: the largest |N_u| of the deployment.
        aps: [APs held] the deployment's index of each AP, in block order. APs without links are left out.
        noise_scale: [APs held] float64, the noise standard deviation in the input's units.
        link_numbers: [links held] the deployment's index of each link held, ascending.
        link_scale: [links held], turns an estimate into the input's units.
        link_users: [links held] each link's user.
        covered: [N] bool, whether any AP of the deployment covers each user.
        strongest_aps: [N], the deployment's index of each user's strongest AP; 0 for a user that none covers.
        link_order: the block and the row in it of each AP held, by ascending AP.
        sum_over_ranks: adds a tensor over the processes that share the network.
        cache: room for what a fronthaul derives from the network once.
        most_columns, column_scale: as ``most_links`` and ``link_scale``, for the columns.
        columns: those held, where a link may have several. What a `Block` calls its links are then these.
        pilot_correlation, max_delay: the deployment's.
    """

    blocks: tuple[Block, ...]
    chain: MarkovChain
    n_users: int
    n_aps: int
    pilot_length: int
    most_links: int
    aps: Tensor
    noise_scale: Tensor
    link_numbers: Tensor
    link_scale: Tensor
    link_users: Tensor
    covered: Tensor
    link_order: tuple[tuple[int, int], ...]
    sum_over_ranks: Callable[[Tensor], Tensor] = _alone
    cache: dict[str, Tensor] = field(default_factory=dict)
    most_columns: int = field(kw_only=True)
    column_scale: Tensor = field(kw_only=True)
    strongest_aps: Tensor = field(kw_only=True)
    columns: Columns | None = None
    pilot_correlation: Tensor | None = None
    max_delay: int = 0
    _flat: Self | None = None
    _source: _Source = field(default_factory=_Source, repr=False)

    @classmethod
    @standard_arithmetic()
    def build(
        cls,
        deployment: Deployment,
        dtype: str | torch.dtype = torch.float32,
        *,
        aps: Sequence[int] | None = None,
        block_entries: float | None = None,
        with_pilots: bool = True,
        pilots: Tensor | None = None,
    ) -> Self:
        """Lay out ``aps`` (default: all) on the deployment's device.

        ``block_entries`` caps the pilot entries of a block. By default that fits the CPU's cache; on CUDA
        one block takes every AP if memory allows, so that kernel launches do not grow with their number.

        ``pilots``, [L, N], replace the deployment's, and a detector's results are then differentiable in them.
        """
        if pilots is not None:
            deployment = deployment.with_pilots(pilots)
        dtype = resolve_dtype(dtype)
        held = list(range(deployment.n_aps) if aps is None else aps)
        source = _Source(deployment if aps is None else None)
        one_column_a_link = deployment.pilot_correlation is None and not deployment.max_delay
        if not with_pilots or one_column_a_link:
            groups, pack = plan_blocks(deployment, held, dtype, entries=block_entries, with_pilots=with_pilots)
            network = cls._of_groups(deployment, dtype, groups, pack=pack, with_pilots=with_pilots)
            return replace(network, _source=source)
        columns = Columns.choose(deployment)
        expanded = columns.as_deployment(deployment)
        # Both forms get the same blocks, so that one `Observation` serves them.
        groups, pack = plan_blocks(expanded, held, dtype, entries=block_entries, with_pilots=with_pilots)
        wide = cls._of_groups(expanded, dtype, groups, pack=pack)
        flat = cls._of_groups(deployment.padded(), dtype, groups, pack=pack)
        # Shapes leave a pilot's overlaps with the others as they were. A delay does not.
        white = flat.white_pilots and (wide.white_pilots or not deployment.max_delay)
        network = replace(
            flat,
            blocks=tuple(replace(block, white_pilots=white) for block in wide.blocks),
            most_columns=wide.most_links,
            column_scale=wide.link_scale,
            columns=columns.of_links(flat.link_numbers),
            pilot_correlation=deployment.pilot_correlation,
            max_delay=deployment.max_delay,
            cache={},
            _flat=flat,
            _source=source,
        )
        return network._with_users(flat.link_users, flat.n_users)

    @classmethod
    def _of_groups(
        cls, deployment: Deployment, dtype: torch.dtype, groups: list[list[int]], pack: bool, with_pilots: bool = True
    ) -> Self:
        device, links = deployment.device, deployment.links
        planar, energies = unit_pilots(deployment, dtype, with_pilots)
        by_link, link_scale = scale_links(deployment, energies, dtype)
        places = {ap: (block, row) for block, group in enumerate(groups) for row, ap in enumerate(group)}
        order = torch.tensor(list(places), dtype=torch.int64, device=device)
        link_numbers = torch.isin(links.aps, order).nonzero()[:, 0]
        link_scale = link_scale[link_numbers].to(torch.promote_types(dtype, deployment.sample_dtype.to_real()))
        return cls(
            blocks=tuple(_padded_blocks(deployment, groups, planar, by_link, pack)),
            chain=deployment.chain.to(device, dtype),
            n_users=deployment.n_users,
            n_aps=deployment.n_aps,
            pilot_length=deployment.pilot_length,
            most_links=max(links.counts),
            aps=order,
            noise_scale=deployment.noise_variance[order].sqrt(),
            link_numbers=link_numbers,
            link_scale=link_scale,
            link_users=links.users[link_numbers],
            covered=torch.bincount(links.users, minlength=deployment.n_users) > 0,
            strongest_aps=deployment.strongest_aps,
            link_order=tuple(places[ap] for ap in sorted(places)),
            most_columns=max(links.counts),
            column_scale=link_scale,
        )

    def deployment(self) -> Deployment:
        """What it was built from, to be laid out again with other values."""
        deployment = self._source.deployment
        if deployment is None:
            raise InputError("model= needs a network of all APs, straight from ug.Network.build")
        pilots = deployment.pilots.detach()
        return replace(deployment, make_pilots=lambda: pilots)

    def without_deployment(self) -> Self:
        """A copy that lets go of it, and so of the pilot matrix."""
        return replace(self, _source=_Source())

    @property
    def device(self) -> torch.device:
        return self.aps.device

    @property
    def dtype(self) -> torch.dtype:
        return self.chain.p_active.dtype

    @property
    def n_links(self) -> int:
        return len(self.link_numbers)

    @property
    def n_columns(self) -> int:
        return self.n_links if self.columns is None else len(self.columns.links)

    @property
    def is_shared(self) -> bool:
        return self.sum_over_ranks is not _alone

    @property
    def white_pilots(self) -> bool:
        return self.blocks[0].white_pilots

    @property
    def directional(self) -> bool:
        return self.blocks[0].beams is not None

    @DerivedOnce
    def ranked(self) -> Self:
        """With every block `Block.ranked`. It holds a second copy of the pilots."""
        if self.blocks[0].tiers:
            return self
        cuts = [max(round(share * self.most_columns), 1) for share in TIER_ENDS]
        return replace(self, blocks=tuple(block.ranked(cuts) for block in self.blocks))

    @DerivedOnce
    def in_bfloat16(self) -> Self:
        """With the pilot products of `layout.precision`."""
        return replace(self, blocks=tuple(map(in_mixed_precision, self.blocks)))

    @property
    def flat(self) -> Self:
        """With constant channels and no late device: one column a link."""
        if self._flat is None:
            return self
        same = self._flat.chain is self.chain and self._flat.sum_over_ranks is self.sum_over_ranks
        return self._flat if same else replace(self._flat, chain=self.chain, sum_over_ranks=self.sum_over_ranks)

    def no_evidence(self, windows: int, frames: int) -> Tensor:
        """Zeros in the shape that `fuse` returns."""
        hypotheses = self.max_delay + 2 if self.max_delay else 1
        return self.chain.p_active.new_zeros(windows, frames, hypotheses * self.n_users)

    def by_user(self, fused: Tensor) -> Tensor:
        """The users' own part, [B, T, N], of fused evidence or of the log-odds refined from it."""
        return fused[..., : self.n_users] if self.max_delay else fused

    def unranked(self, by_link: Sequence[Tensor]) -> list[Tensor]:
        return [block.unranked(values) for block, values in zip(self.blocks, by_link, strict=True)]

    def complex_pilots(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each AP in block order: its users [E_u], pilots [L, E_u] complex128 and gains [E_u] float64."""
        for block in self.blocks:
            for row, count in enumerate(block.counts):
                pilots = torch.complex(*block.pilots[row, :, :count].double().chunk(2))
                yield block.users[row, :count], pilots, block.gains[row].flatten()[:count].double()

    def observe(self, received: Tensor | np.ndarray | Observation) -> Observation:
        """Scale [B, T, U, L, M] complex samples, in the input's units, to noise units."""
        if isinstance(received, Observation):
            return received
        received = as_tensor(received, "received")
        if received.ndim != 5 or received.shape[2:4] != (self.n_aps, self.pilot_length):
            expected = f"[windows, frames, {self.n_aps}, {self.pilot_length}, antennas]"
            raise InputError(f"received has shape {list(received.shape)}; expected {expected}")
        return self.in_noise_units(received)

    def in_noise_units(self, received: Tensor) -> Observation:
        """`observe`, for any number of samples in a frame."""
        held = received.resolve_conj().index_select(2, self.aps.to(received.device)).to(self.device, torch.complex128)
        scaled = torch.view_as_real(held / self.noise_scale[:, None, None])
        return Observation.of(scaled.permute(2, 0, 1, 5, 4, 3).to(self.dtype).contiguous())

    def heard(self, seen: Observation) -> Tensor:
        """[B, T, N] bool: whether any AP that covers a user has samples in that frame."""
        # On the CPU, looking costs less than a pass over the links of every frame.
        if seen.alive.is_cpu and not self.is_shared and seen.has_signal.all():
            return self._with_gain.expand(*seen.samples.shape[1:3], -1)
        return self._reached(seen.has_signal)

    @DerivedOnce
    def _with_gain(self) -> Tensor:
        return self._reached(self.aps.new_ones(len(self.aps), 1, 1, 1, 1, 1))

    def _reached(self, has_signal: Tensor) -> Tensor:
        links = self.flat.no_evidence(*has_signal.shape[1:3])
        for block in self.flat.blocks:
            block.add_to_users(links, has_signal[block.rows] * block.gains.detach().sign())
        return self.sum_over_ranks(links) > 0

    def fuse(self, evidence: Iterable[Tensor], windows: int, frames: int) -> Tensor:
        """Line 1: add each block's link evidence (log-likelihood ratios) into [B, T, N].

        With late devices the result is [B, T, (D + 2)·N]: the users' evidence, and then theirs given each delay.
        """
        total = self.no_evidence(windows, frames)
        for block, by_link in zip(self.blocks, evidence, strict=True):
            block.add_to_users(total, by_link)
        if not self.max_delay:
            return self.sum_over_ranks(total)
        by_delay = self.sum_over_ranks(total[..., self.n_users :]).unflatten(2, (-1, self.n_users))
        # The log of the mean likelihood, written so that a frame without data has exactly none.
        best = by_delay.detach().amax(2, keepdim=True)
        return torch.cat([(by_delay - best).exp().mean(2, keepdim=True).log() + best, by_delay], 2).flatten(2)

    def by_column(self, by_block: Sequence[Tensor]) -> Tensor:
        """Each block's [G, ..., E] as one [..., columns held], in the deployment's order."""
        parts = [by_block[block][row, ..., : self.blocks[block].counts[row]] for block, row in self.link_order]
        return torch.cat(parts, -1)

    def by_block(self, by_column: Tensor) -> list[Tensor]:
        """The inverse of `by_column`. Padding is zero."""
        counts = [self.blocks[block].counts[row] for block, row in self.link_order]
        parts = dict(zip(self.link_order, by_column.movedim(-1, 0).split(counts), strict=True))
        padded = []
        for number, block in enumerate(self.blocks):
            rows = [parts[number, row] for row in range(len(block.counts))]
            padded.append(pad_sequence(rows, batch_first=True).movedim(1, -1).contiguous())
        return padded

    def coefficients(self, means: Sequence[Tensor]) -> Tensor:
        """Each block's x̂ as one [B, T, columns held, M] complex tensor in the input's units."""
        return torch.complex(*(self.by_column(means) * self.column_scale).unbind(2)).mT

    def means(self, coefficients: Tensor) -> list[Tensor]:
        """The inverse of `coefficients`."""
        scaled = torch.stack([coefficients.real.mT, coefficients.imag.mT], 2) / self.column_scale
        return self.by_block(scaled.nan_to_num(nan=0, posinf=0, neginf=0).to(self.dtype))

    def estimates(self, means: Sequence[Tensor]) -> Tensor:
        """Each block's x̂ as the links' channels at the pilot's middle: [B, T, E, M] complex, in the input's units."""
        coefficients = self.coefficients(means)
        return coefficients if self.columns is None else self.columns.at_middle(coefficients, self.n_links)

    def without_cooperation(self) -> Self:
        """Every link as a user of its own, so that each AP detects from its own signals alone."""
        alone = self._with_users(torch.arange(self.n_links, device=self.device), self.n_links)
        flat = None if self._flat is None else self.flat.without_cooperation()
        chain = self.chain.for_users(self.link_users) if flat is None else flat.chain
        return replace(alone, chain=chain, sum_over_ranks=_alone, _flat=flat)

    def _with_users(self, users: Tensor, n_users: int) -> Self:
        """With the evidence of each link's columns going to its entry in ``users``, [links held]."""
        if self.columns is not None:
            users = users[self.columns.links]
            if self.max_delay:
                users = users + n_users * (self.columns.delays + 1)
        blocks = tuple(replace(block, users=own) for block, own in zip(self.blocks, self.by_block(users), strict=True))
        return replace(self, blocks=blocks, n_users=n_users)

    def window_bytes(self, frames: int, antennas: int, *, worst: bool = True) -> int:
        """The memory that one window takes in any layer, or without ``worst`` in one that meets no rare case."""
        numbers = frame_numbers(self.blocks, users=self.n_users * (self.max_delay + 1), antennas=antennas, worst=worst)
        return numbers * frames * self.dtype.itemsize

    def require_room(self, frames: int, antennas: int) -> None:
        """Refuse a window that cannot fit in the free memory."""
        what = f"a window of {counted(frames, 'frame')} on {counted(self.n_links, 'link')}"
        if self.columns is not None:
            what += f", with {self.n_columns:,} columns for drift and max_delay,"
        require_memory(self.window_bytes(frames, antennas, worst=False), what, self.device)

    def batch_size(self, frames: int, antennas: int) -> int:
        """How many windows to process at once, in half of the free memory. Refuses a window that cannot fit."""
        self.require_room(frames, antennas)
        fitting = free_memory(self.device) // (2 * self.window_bytes(frames, antennas))
        return max(1, min(fitting, windows_in_cache(self.blocks, frames * antennas)))


def _padded_blocks(
    deployment: Deployment, groups: list[list[int]], planar: Tensor, by_link: dict[str, Tensor], pack: bool
) -> Iterator[Block]:
    links = deployment.links
    interference = deployment.interference / deployment.noise_variance
    white_pilots = look_white(planar)
    spectra = link_spectra(deployment, by_link["gains"])
    most_active = max(part.sum().item() for part in by_link["p_active"].split(links.counts))
    first_row = 0
    for group in groups:
        spans = [links.of_aps(slice(ap, ap + 1)) for ap in group]
        users = pad_sequence([links.users[span] for span in spans], batch_first=True)
        pilots = planar.expand(len(group), -1, -1).gather(2, users[:, None].expand(-1, len(planar), -1))
        padded: dict[str, Any] = {}
        for name, values in by_link.items():
            padding = 1.0 if name == "nominal_energies" else 0.0
            rows = pad_sequence([values[span] for span in spans], batch_first=True, padding_value=padding)
            padded[name] = rows.to(planar.dtype)[:, None, None, None, None]
        padded["interference"] = interference[group].to(planar.dtype).view(-1, 1, 1, 1, 1, 1)
        yield Block(
            rows=slice(first_row, first_row + len(group)),
            counts=tuple(span.stop - span.start for span in spans),
            users=users,
            matrices=PilotMatrices(pilots, pack),
            white_pilots=white_pilots,
            tabulate=table_fits(deployment),
            most_active=most_active,
            beams=None if spectra is None else Beams.of_links(spectra, spans, planar.dtype),
            most_strong=count_strong(padded["gains"], padded["interference"]),
            **padded,
        )
        first_row += len(group)
