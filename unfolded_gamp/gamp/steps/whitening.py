"""The L×L algebra of expectation propagation, with Σ = noise·I + A·diag(variance)·Aᴴ for each AP and frame.

With symbols' weights W the noise is noise·W⁻¹, which may be infinite. So Σ⁻¹ is formed as
W^½·(noise·I + W^½·A·diag(variance)·Aᴴ·W^½)⁻¹·W^½.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.hardware import free_memory
from unfolded_gamp.layout.block import PART, Block

# Complex entries that are solved at once: few enough for a CPU's cache, and enough to fill a GPU.
_CPU_ENTRIES, _GPU_ENTRIES = 400_000, 200_000_000
# Real numbers alive for each of them, with a margin that leaves the rest of the layer its room.
_WORKING_NUMBERS = 32
# Σ is kept this many roundings away from singular. While strong users are uncancelled, that limits a step to 40 dB.
_ROUNDINGS = 1000
# The pilots' span saves time if they are longer than this, and the links are at most this share of their symbols.
_SHORT_PILOTS, _SPAN_SHARE = 32, 0.75
# Added to the weighted span's Gram matrix, which is singular where missing symbols hide a whole pilot.
_JITTER = 1e-12


class Whitened(NamedTuple):
    """Shapes follow `layout.block`.

    Attributes:
        score: Σ⁻¹·residual, [G, B, T, 2, M, L].
        information: aᴴΣ⁻¹a of every link, [G, B, T, 1, 1, E].
        variance: each link's own part in Σ, of that shape.
        precision: the diagonal of Σ⁻¹, [G, B, T, 1, 1, L]. Where all symbols have one noise level, only its mean.
    """

    score: Tensor
    information: Tensor
    variance: Tensor
    precision: Tensor


def solve_lmmse(
    block: Block,
    residual: Tensor,
    variance: Tensor,
    noise: Tensor,
    exact: int | None = None,
    weights: Tensor | None = None,
) -> Whitened:
    """With ``exact``, only that many links of the largest variance count one by one.

    The others count as white noise, and get the mean information. Where a factorisation fails, results are NaN.
    ``weights`` are as in `Observation`.
    """
    length, dtype = block.pilot_length, residual.dtype
    # Pilots that are not white hide their information in directions that single precision loses.
    working = dtype if block.white_pilots else torch.float64
    signals = torch.complex(*residual.to(working).unbind(PART)).flatten(1, 2)
    powers, floor = (values.to(working).flatten(1, -2) for values in (variance, noise))
    floor = torch.maximum(floor, _ROUNDINGS * torch.finfo(working).eps / length * powers.sum(-1, keepdim=True))
    solver: Callable[..., tuple[Tensor, ...]]
    if exact is not None and exact < powers.shape[-1]:
        solver, width = partial(_by_largest, exact), exact
    elif span_pays(block) and weights is not None:
        solver, width = _on_weighted_span, powers.shape[-1] + signals.shape[-2]
    elif span_pays(block):
        solver, width = _on_span, powers.shape[-1] ** 2 // length + signals.shape[-2]
    elif block.tabulate:
        solver, width = _by_table, length
    else:
        solver, width = _by_columns, powers.shape[-1]
    entries = _CPU_ENTRIES if powers.is_cpu else _GPU_ENTRIES
    if not torch.compiler.is_compiling():
        entries = min(entries, free_memory(powers.device) // (_WORKING_NUMBERS * working.itemsize))
    count = max(entries // (len(powers) * length * width), 1)
    given = [signals, powers, floor]
    if weights is not None:
        weights = weights.to(working).flatten(1, -2)
        # Unlike the plain root, this has a gradient at 0.
        given.append(weights * weights.clamp(min=_JITTER).rsqrt())
    pieces = zip(*(values.split(count, 1) for values in given), strict=True)
    by_piece = (solver(block, *piece) for piece in pieces)
    by_quantity = zip(*by_piece, strict=True)
    solved, information, own, precision = (torch.cat(parts, 1) for parts in by_quantity)
    score = torch.stack([solved.real, solved.imag], 2).to(dtype).view(residual.shape)
    shape = (*variance.shape[:-1], -1)
    return Whitened(
        score=score,
        information=information.to(dtype).view(shape),
        variance=own.to(dtype).view(shape),
        precision=precision.to(dtype).view(shape),
    )


def _solve(packed: Tensor, signals: Tensor, floor: Tensor, roots: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Σ⁻¹·signals, Σ⁻¹ and `Whitened.precision`, for Σ = packed + floor·W⁻¹. ``roots`` is the diagonal of W^½.

    A Hermitian matrix is packed as its real plus its imaginary part, which halves the products with the pilots.
    """
    identity = torch.eye(packed.shape[-1], dtype=floor.dtype, device=floor.device)
    if roots is not None:
        packed = packed * (roots[..., None] * roots[..., None, :])
    covariance = torch.complex(packed + packed.mT, packed - packed.mT) / 2 + floor[..., None] * identity
    factor, failed = torch.linalg.cholesky_ex(covariance)
    scales = identity if roots is None else roots.diag_embed()
    whitener = torch.linalg.solve_triangular(factor, scales.to(factor.dtype), upper=False)
    inverse = whitener.mH @ whitener * torch.where(failed == 0, 1.0, torch.nan)[..., None, None]
    diagonal = inverse.real.diagonal(dim1=-2, dim2=-1)
    precision = diagonal.mean(-1, keepdim=True) if roots is None else diagonal
    return signals @ inverse.mT, inverse.real + inverse.imag, precision


def _by_factors(
    left: Tensor, right: Tensor, signals: Tensor, powers: Tensor, floor: Tensor, roots: Tensor | None = None
) -> tuple[Tensor, ...]:
    """``left`` and ``right`` are [G, F or 1, K, 2, L], from `PilotMatrices.factors`."""
    weighted = (left * powers[..., None, None]).flatten(2, 3)
    left, right = left.flatten(2, 3), right.flatten(2, 3)
    solved, inverse, precision = _solve(weighted.mT @ right, signals, floor, roots)
    return solved, (left @ inverse).mul_(right).view(*powers.shape, -1).sum(-1), powers, precision


def _factors(block: Block, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    return block.matrices.factors if dtype == block.pilots.dtype else block.matrices.double_factors


def _by_columns(
    block: Block, signals: Tensor, powers: Tensor, floor: Tensor, roots: Tensor | None = None
) -> tuple[Tensor, ...]:
    left, right = _factors(block, powers.dtype)
    return _by_factors(left[:, None], right[:, None], signals, powers, floor, roots)


def span_pays(block: Block) -> bool:
    """Learned pilots also need the gradient out of their span."""
    length, links = block.pilot_length, block.pilots.shape[-1]
    return length > _SHORT_PILOTS and links <= _SPAN_SHARE * length and not block.pilots.requires_grad


def _on_span(block: Block, signals: Tensor, powers: Tensor, floor: Tensor) -> tuple[Tensor, ...]:
    """Outside the pilots' span Σ is the noise alone, which leaves E×E algebra."""
    basis, left, right = block.matrices.span
    length, links = basis.shape[1:]
    signals, powers, floor = signals.to(basis.dtype), powers.double(), floor.double()
    inside = (signals.flatten(1, 2) @ basis.conj()).unflatten(1, signals.shape[1:3])
    solved, information, _, precision = _by_factors(left[:, None], right[:, None], inside, powers, floor)
    change = ((solved - inside / floor[..., None]).flatten(1, 2) @ basis.mT).view(signals.shape)
    precision = (links * precision + (length - links) / floor) / length
    return signals / floor[..., None] + change, information, powers, precision


def _on_weighted_span(
    block: Block, signals: Tensor, powers: Tensor, floor: Tensor, roots: Tensor
) -> tuple[Tensor, ...]:
    """`_on_span`, where each frame has a span of its own: W^½·A = Q·R."""
    common, _, right = block.matrices.span
    signals, powers, floor, roots = signals.to(common.dtype), powers.double(), floor.double(), roots.double()
    identity = torch.eye(common.shape[-1], dtype=common.dtype, device=common.device)
    scaled = roots[..., None] * common[:, None]
    gram_root, _ = torch.linalg.cholesky_ex(scaled.mH @ scaled + _JITTER * identity)
    basis = roots[..., None] * torch.linalg.solve_triangular(gram_root.mH, scaled, upper=True, left=False)  # W^½·Q
    within = gram_root.mH @ torch.complex(*right.unbind(2)).mT[:, None]  # R
    factor, failed = torch.linalg.cholesky_ex((within * powers[..., None, :]) @ within.mH + floor[..., None] * identity)
    whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
    inverse = whitener.mH @ whitener * torch.where(failed == 0, 1.0, torch.nan)[..., None, None]
    information = (within.conj() * (inverse @ within)).real.sum(-2)
    change, outside = basis @ (inverse - identity / floor[..., None]), roots.square() / floor
    solved = signals * outside[..., None, :] + signals @ basis.conj() @ change.mT
    return solved, information, powers, outside + (change * basis.conj()).real.sum(-1)


def _by_largest(
    exact: int, block: Block, signals: Tensor, powers: Tensor, floor: Tensor, roots: Tensor | None = None
) -> tuple[Tensor, ...]:
    largest, chosen = powers.topk(exact, sorted=False)
    aps, _, links = powers.shape
    places = (chosen + links * torch.arange(aps, device=chosen.device)[:, None, None]).flatten()
    left, right = (
        each.flatten(0, 1).index_select(0, places).unflatten(0, chosen.shape) for each in _factors(block, powers.dtype)
    )
    others = powers.scatter(-1, chosen, 0)
    white = others.sum(-1, keepdim=True) / block.pilot_length
    if roots is not None:
        # The weights raise only the noise, not what the other links add to it.
        roots = roots * ((floor + white) / (floor + white * roots.square())).sqrt()
    solved, information, _, precision = _by_factors(left, right, signals, largest, floor + white, roots)
    mean = precision if roots is None else precision.mean(-1, keepdim=True)
    return solved, mean.expand_as(powers).scatter(-1, chosen, information), powers - others, precision


def _by_table(
    block: Block, signals: Tensor, powers: Tensor, floor: Tensor, roots: Tensor | None = None
) -> tuple[Tensor, ...]:
    """Σ and aᴴΣ⁻¹a are linear in a·aᴴ, so two real products with its table serve every frame."""
    matrices, length = block.matrices, block.pilot_length
    table = matrices.outer_products if powers.dtype == matrices.values.dtype else matrices.double_outer_products
    solved, inverse, precision = _solve((powers @ table).unflatten(-1, (length, length)), signals, floor, roots)
    return solved, inverse.flatten(-2) @ table.mT, powers, precision
