"""A trial step before anything is written: whether the gradient reaches a user's own weights, and no others."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_gamp.errors import InputError, counted, first_line, require, warn

# What torch says of the two usual ways to break a gradient, and the advice for each.
_BROKEN = {
    "Can't call numpy()": "no gradient passes through NumPy, so write it in torch",
    "modified by an inplace operation": "write x = x + y in place of x += y",
}


def listed(names: Sequence[str]) -> str:
    if len(names) <= 3:
        return ", ".join(names)
    return f"{', '.join(names[:2])} and {counted(len(names) - 2, 'other parameter')}"


def check_gradients(loss_of: Callable[[], Tensor], weights: Mapping[str, Tensor], *, of: nn.Module, name: str) -> int:
    """Refuse a loss that cannot train the module ``of``, and warn of those ``weights`` that it does not reach.

    Returns:
        The bytes that autograd has kept for the backward pass.
    """
    kept: dict[int, int] = {}

    def note(values: Tensor) -> Tensor:
        if values.layout == torch.strided:
            kept[values.untyped_storage().data_ptr()] = values.untyped_storage().nbytes()
        return values.detach()

    try:
        # Hooks turn off torch's check for changes in place, so the pass that is differentiated has none.
        with torch.autograd.graph.saved_tensors_hooks(note, lambda values: values):
            loss_of()
        loss = loss_of()
        leaves = {id(values): values for values in _leaves(loss)}
        if leaves:
            torch.autograd.grad(loss, list(leaves.values()), allow_unused=True)
    except RuntimeError as error:
        advice = [advice for sign, advice in _BROKEN.items() if sign in str(error)]
        if not advice:
            raise
        raise InputError(f"{name} cannot be trained ({first_line(error).partition('. ')[0]}); {advice[0]}") from None
    for unseen in leaves.keys() - set(map(id, of.parameters())):
        raise InputError(
            f"{name} uses a trainable tensor of shape {list(leaves[unseen].shape)} that the optimiser cannot see, such "
            "as a global or one in a closure; hold it as an nn.Parameter"
        )
    unreached = [each for each, values in weights.items() if id(values) not in leaves]
    cause = "A gradient does not pass through NumPy, detach(), item(), a comparison or no_grad"
    require(not weights or len(unreached) < len(weights), f"no gradient reaches {listed(unreached)}. {cause}")
    require(leaves, f"no gradient reaches the controls of {name}. {cause}")
    if unreached:
        warn(f"no gradient reaches {listed(unreached)} in a trial step, so that part of {name} may stay untrained")
    return sum(kept.values())


def _leaves(loss: Tensor) -> Iterator[Tensor]:
    """The trainable tensors that it depends on."""
    waiting: list[Any] = [] if loss.grad_fn is None else [loss.grad_fn]
    seen = set(waiting)
    while waiting:
        node = waiting.pop()
        if hasattr(node, "variable"):
            yield node.variable
        earlier = {each for each, _ in node.next_functions if each is not None} - seen
        seen |= earlier
        waiting += earlier
