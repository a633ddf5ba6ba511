"""What the detectors do differently while `torch.export` traces them."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")


def is_exporting() -> bool:
    if hasattr(torch.compiler, "is_exporting"):
        return torch.compiler.is_exporting()
    # In torch 2.6, only an export with strict=False traces without Dynamo.
    return torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling()


def without_gradients(measure: Callable[Arguments, Tensor]) -> Callable[Arguments, Tensor]:
    """`torch.no_grad`, except in an export: a program that switches the grad mode can be saved, but not loaded."""

    @wraps(measure)
    def measured(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tensor:
        if is_exporting():
            return measure(*args, **kwargs).detach()
        with torch.no_grad():
            return measure(*args, **kwargs)

    return measured
