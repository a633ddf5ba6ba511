"""What torch refuses on CUDA and allows on the CPU, and which of its calls wait for the device.

Operations go by their Python names, without underscores at either end. The rules come from torch's documentation and
source. Where its versions differ, the strictest one that the package supports is taken.
"""

import torch


def names(text):
    return frozenset(text.split())


# Elsewhere a CPU tensor without axes counts as a number.
NO_CPU_SCALARS = names(
    "cat concat concatenate stack hstack vstack dstack column_stack clamp clip clamp_min clamp_max complex polar "
    "bucketize searchsorted isin gather index_select index_add index_copy scatter scatter_add scatter_reduce take "
    "take_along_dim quantile nanquantile equal allclose kron diff masked_scatter masked_select"
)
# Their result is where the first argument is, wherever the others are.
FOLLOW_THE_FIRST = names(
    "copy view_as expand_as reshape_as resize_as is_same_size is_set_to has_compatible_shallow_copy_type tensor_split"
)
# They return host memory.
NEED_THE_HOST = names("numpy array")
CPU_ONLY = names("histogram histogramdd apply map map2 to_mkldnn linear_pointwise reorder_linear_weight")
# cuBLAS has no integers.
PRODUCTS = names(
    "matmul rmatmul linalg_matmul mm bmm mv dot vdot inner addmm addmv addbmm baddbmm linear tensordot einsum "
    "linalg_multi_dot matrix_power linalg_matrix_power conv1d conv2d"
)
DRAWS = names(
    "rand randn randint randperm rand_like randn_like randint_like normal bernoulli multinomial poisson binomial "
    "uniform random exponential geometric cauchy log_normal standard_gamma sample_dirichlet dropout dropout1d "
    "dropout2d alpha_dropout gumbel_softmax kaiming_uniform"
)
# The host needs a value, the size of the result, or LAPACK's error code.
WAIT = names(
    "item tolist bool int float complex index format repr contains equal allclose is_nonzero nonzero argwhere "
    "masked_select unique unique_consecutive bincount linalg_cholesky linalg_eigh linalg_eigvalsh linalg_eig "
    "linalg_svd linalg_svdvals linalg_solve linalg_inv linalg_pinv linalg_lstsq"
)
# These names wait only as Python's conversions: `float(x)` does, and `x.float()` does not.
_ALSO_CASTS = names("bool int float complex")


def _is_inexact(dtype):
    return dtype.is_floating_point or dtype.is_complex


def _argument(args, kwargs, position, name):
    return args[position] if len(args) > position else kwargs.get(name)


def _has_no_fixed_order(name, first, args, kwargs):
    if name == "cumsum":
        return _is_inexact(kwargs.get("dtype") or first.dtype)
    if name in ("median", "nanmedian"):
        return _argument(args, kwargs, 1, "dim") is not None
    if name == "bincount":
        return _argument(args, kwargs, 1, "weights") is not None
    if name == "scatter_reduce":
        return _argument(args, kwargs, 4, "reduce") == "prod"
    return name in ("kthvalue", "histc", "put", "nll_loss", "cross_entropy", "index_reduce")


CHECKED = (
    CPU_ONLY
    | PRODUCTS
    | names("cumsum median nanmedian bincount scatter_reduce kthvalue histc put nll_loss cross_entropy index_reduce")
    | names("linalg_lstsq tensor_split")
)


def refusal(name, tensors, args, kwargs):
    """Why CUDA cannot run this operation of `CHECKED` on ``tensors``, or None."""
    first = tensors[0]
    if name in CPU_ONLY:
        return f"Could not run '{name}' with arguments from the 'CUDA' backend"
    if name in PRODUCTS and len(tensors) > 1 and not _is_inexact(first.dtype):
        return f"\"{name}_cuda\" not implemented for '{first.dtype}'"
    if name == "linalg_lstsq" and kwargs.get("driver") not in (None, "gels"):
        return "torch.linalg.lstsq: `driver` other than `gels` is not supported on CUDA"
    if name == "tensor_split" and len(tensors) > 1 and tensors[1].is_cuda:
        return "tensor_split expected tensor_indices_or_sections to be on cpu, but it's on cuda"
    if name in ("scatter_reduce", "index_reduce") and (first.is_complex() or first.dtype == torch.bool):
        return f"\"{name}_cuda\" not implemented for '{first.dtype}'"
    if torch.get_deterministic_debug_mode() == 2 and _has_no_fixed_order(name, first, args, kwargs):
        return f"{name} CUDA does not have a deterministic implementation"
    return None


def waits(name, spelling, tensors, args, kwargs):
    """Whether the host stops until the device has done all its queued work."""
    if name in WAIT:
        return name not in _ALSO_CASTS or spelling.startswith("__")
    if name in ("getitem", "setitem"):
        parts = args[1] if isinstance(args[1], tuple) else (args[1],)
        masks = [part for part in parts if isinstance(part, torch.Tensor) and part.dtype == torch.bool]
        # A number written under one mask is a masked_fill.
        fills = name == "setitem" and len(masks) == 1 and not isinstance(args[2], torch.Tensor)
        numbers = [part for part in parts if isinstance(part, torch.Tensor) and part.ndim == 0]
        return bool(numbers) or (bool(masks) and not fills)
    if name == "repeat_interleave":
        return (len(tensors) > 1 or len(args) + len(kwargs) == 1) and "output_size" not in kwargs
    return name == "where" and len(args) + len(kwargs) == 1
