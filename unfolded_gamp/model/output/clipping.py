"""A receiver that clips I and Q."""

import torch
from torch import Tensor

from unfolded_gamp.errors import require
from unfolded_gamp.model.output.base import OutputChannel
from unfolded_gamp.model.output.impulses import Impulses
from unfolded_gamp.model.output.levels import by_level, mixed_posterior

_SYMBOLS_AND_PARTS, _WHOLE_FRAME = (-3, -1), (-3, -2, -1)


class Clipping(OutputChannel):
    """A value at the limit says only that the signal lay beyond it.

    The limit need not be known, and may change with the AP, the antenna and the frame: values that tie at an extreme
    have been clipped. A frame without such ties is read as under Gaussian noise.

    Args:
        impulses: those that arrive before the receiver clips.
    """

    def __init__(self, impulses: Impulses | None = None) -> None:
        super().__init__()
        require(impulses is None or isinstance(impulses, Impulses), f"impulses={impulses!r} must be an Impulses")
        self.impulses = impulses

    def forward(self, received: Tensor, predicted: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        sides = clipped_sides(received)
        if self.impulses is not None:
            return self.impulses(received, predicted, variance, sides)
        found = by_level(received, predicted, variance[None], sides)
        return mixed_posterior(found, torch.ones_like(variance[None]), predicted, variance)


def clipped_sides(received: Tensor) -> Tensor:
    """[..., L, M, 2] from complex [..., L, M]: 1 where I or Q is at its upper limit, -1 at its lower, and otherwise 0.

    That is where values tie as an antenna's highest or lowest, or as the largest in size of all antennas.
    """
    values = torch.view_as_real(received.detach())

    def tied_at_top(signed: Tensor, axes: tuple[int, ...]) -> Tensor:
        top = signed.amax(axes, keepdim=True)
        at_top = signed == top
        return at_top & ((at_top.sum(axes, keepdim=True) > 1) & (top > 0))

    clipped = tied_at_top(values, _SYMBOLS_AND_PARTS) | tied_at_top(-values, _SYMBOLS_AND_PARTS)
    return values.sign() * (clipped | tied_at_top(values.abs(), _WHOLE_FRAME))
