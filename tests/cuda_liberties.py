"""Where a GPU may answer otherwise than the CPU, and be as right: `emulated_cuda(takes_liberties=True)`.

It rounds differently, gives eigenvectors other phases, orders ties the other way, and lets another of several writes
to one place win. Each stand-in takes torch's function and its arguments, and always gives the same answer.
"""

import torch
from cuda_rules import PRODUCTS, names
from torch import Tensor

_BITS = {torch.float32: torch.int32, torch.float64: torch.int64}
# Moving the pilots of a large network would take far longer than a product with them.
_MOST_ENTRIES = 200_000
# Their errors are those of slightly other inputs, which counts where terms cancel.
_ACCUMULATING = PRODUCTS | names(
    "sum mean cumsum var std logsumexp index_add scatter_add linalg_vecdot linalg_vector_norm fft_fft fft_ifft "
    "fft_rfft fft_irfft linalg_cholesky linalg_cholesky_ex linalg_solve linalg_solve_ex linalg_solve_triangular "
    "linalg_inv linalg_inv_ex linalg_qr linalg_eigvalsh linalg_svdvals cholesky_solve cholesky_inverse"
)
_ELEMENTWISE = names(
    "exp expm1 log log1p log2 log10 sigmoid log_sigmoid softplus tanh sin cos angle polar rsqrt pow rpow logit erf "
    "erfc softmax log_softmax logaddexp addcmul addcdiv lerp special_erfcx special_i0e special_i1e special_entr"
)


def nudged(values):
    """Half of the entries move by their last bit. Round numbers, which a GPU gets exactly too, stay."""
    if isinstance(values, tuple | list):
        return type(values)([nudged(each) for each in values])
    if not isinstance(values, Tensor) or values.is_meta or values.is_sparse or values.numel() > _MOST_ENTRIES:
        return values
    plain = values.detach().resolve_conj().resolve_neg()
    real = torch.view_as_real(plain) if plain.is_complex() else plain
    if real.dtype not in _BITS:
        return values
    bits = real.view(_BITS[real.dtype])
    moved = (bits ^ ((bits >> 1) & 1)).view(real.dtype)
    if values.requires_grad:
        moved = (moved - real).nan_to_num(0)
    moved = torch.view_as_complex(moved.contiguous()) if plain.is_complex() else moved
    return values + moved if values.requires_grad else moved


def _writes(function, kwargs):
    return "out" in kwargs or (function.__name__.endswith("_") and not function.__name__.endswith("__"))


def _accumulate(function, *args, **kwargs):
    if _writes(function, kwargs):
        return function(args[0], *nudged(args[1:]), **kwargs)
    return nudged(function(*nudged(args), **kwargs))


def _approximate(function, *args, **kwargs):
    result = function(*args, **kwargs)
    if not _writes(function, kwargs):
        return nudged(result)
    result.data.copy_(nudged(result.data))
    return result


def _divide(function, values, divisor, **kwargs):
    """By a number, it multiplies by the reciprocal."""
    if kwargs or isinstance(divisor, Tensor) or not divisor or not values.is_floating_point():
        return function(values, divisor, **kwargs)
    return values.mul_(1 / divisor) if _writes(function, kwargs) else values * (1 / divisor)


def _phases(vectors, count):
    turns = torch.arange(1, count + 1, dtype=torch.float64)
    return ((2j * turns).exp() if vectors.is_complex() else 1 - 2 * (turns % 2)).to(vectors.dtype)


def _eigh(function, *args, **kwargs):
    values, vectors = found = function(*nudged(args), **kwargs)
    return type(found)([values, vectors * _phases(vectors, vectors.shape[-1])])


def _svd(function, *args, **kwargs):
    left, values, right = found = function(*nudged(args), **kwargs)
    return type(found)(
        [left * _phases(left, left.shape[-1]), values, right * _phases(right, right.shape[-2])[:, None].conj()]
    )


def _sort(function, values, dim=-1, descending=False, *, stable=False):
    if stable or not values.ndim:
        return function(values, dim=dim, descending=descending, stable=stable)
    order = values.shape[dim] - 1 - values.flip(dim).argsort(dim=dim, descending=descending, stable=True)
    return order if function.__name__ == "argsort" else torch.return_types.sort([values.gather(dim, order), order])


def _topk(function, values, k, dim=-1, largest=True, sorted=True):
    order = values.shape[dim] - 1 - function(values.flip(dim), k, dim, largest, sorted).indices
    return torch.return_types.topk([values.gather(dim, order), order])


def _scatter(function, target, dim, index, *args, **kwargs):
    if kwargs or not isinstance(args[0], Tensor) or args[0].shape != index.shape:
        return function(target, dim, index, *args, **kwargs)
    return function(target, dim, index.flip(dim), args[0].flip(dim))


def _assign(function, target, index, values):
    function(target, index, values)
    parts = index if isinstance(index, tuple) else (index,)
    numbered = any(isinstance(part, Tensor) and part.ndim and part.dtype == torch.int64 for part in parts)
    if numbered and isinstance(values, Tensor) and not target.requires_grad:
        places = torch.arange(target.numel()).view(target.shape)[index]
        if values.ndim <= places.ndim:
            backwards = torch.unravel_index(places.flatten().flip(0), target.shape)
            target[backwards] = values.to(target.dtype).expand_as(places).flatten().flip(0)


STAND_INS = {
    **dict.fromkeys(_ACCUMULATING, _accumulate),
    **dict.fromkeys(_ELEMENTWISE, _approximate),
    "div": _divide,
    "linalg_eigh": _eigh,
    "linalg_svd": _svd,
    "sort": _sort,
    "argsort": _sort,
    "topk": _topk,
    "scatter": _scatter,
    "setitem": _assign,
}
