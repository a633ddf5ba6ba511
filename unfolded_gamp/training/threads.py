"""A step's windows, differentiated side by side.

These are threads, not `workers.in_order`'s processes: every window's graph must live until the loss of all of them is
known, and the backward pass, most of a step, holds no interpreter lock.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.workers.cores import count_python_threads, using_cores


def _in_threads(task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    with using_cores() as workers, ThreadPoolExecutor(count_python_threads(workers)) as pool:
        return list(pool.map(task, items))


class SideBySide(torch.autograd.Function):
    """``apply(task, items, *parameters)`` stacks ``task(item)``, with the items shared over threads in both passes."""

    @staticmethod
    def forward(ctx: Any, task: Callable[[Any], Tensor], items: Sequence[Any], *parameters: Tensor) -> Tensor:
        ctx.results = _in_threads(task, items)
        ctx.parameters = parameters
        return torch.stack(ctx.results)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> Any:
        def differentiate(index: int) -> Any:
            return torch.autograd.grad(ctx.results[index], ctx.parameters, weights[index], allow_unused=True)

        by_item = _in_threads(differentiate, range(len(weights)))
        totals = []
        for number in range(len(ctx.parameters)):
            parts = [gradients[number] for gradients in by_item if gradients[number] is not None]
            totals.append(sum(parts) if parts else None)
        return None, None, *totals
