"""What an output channel takes and gives, and the paper's."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_gamp.gamp.checks import call_in_own_precision, require_finite, require_shape
from unfolded_gamp.layout.block import PART, Block
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.parts import Part


class OutputChannel(Part, nn.Module, ABC):
    """Every linear step assumes Gaussian noise. So before each layer, this part says what samples it should see."""

    @abstractmethod
    def forward(self, received: Tensor, predicted: Tensor, variance: Tensor) -> Tensor:
        """The samples that Gaussian noise would have left, [..., L, M] complex. All are in noise units.

        Args:
            received: [..., L, M] complex, one AP's samples in one frame.
            predicted: [..., L, M] complex, what the last layer's channel estimates explain of them. At first it is 0.
            variance: [...], the power of a sample that the last layer took for noise and interference.
        """

    def equivalent(self, block: Block, seen: Observation, messages: Any) -> Observation:
        """`forward` on a block. A quantiser's cells move with their samples, and dead antennas stay zero."""
        received, predicted = (
            torch.complex(*values.unbind(PART)).mT for values in (seen.samples, block.project(messages.mean))
        )
        given = received, predicted, messages.precision.reciprocal().mean((3, 4, 5))
        samples = call_in_own_precision(self, *given)
        require_shape(self, "samples [..., L, M]", samples, received.shape)
        require_finite([self], [samples], given)
        change = (samples - received).to(received.dtype).mT
        change = torch.stack([change.real, change.imag], PART) * seen.alive
        lower, upper = (None if edge is None else edge + change for edge in (seen.lower, seen.upper))
        return replace(seen, samples=seen.samples + change, lower=lower, upper=upper)


class GaussianOutput(OutputChannel):
    """White Gaussian noise, and then the fronthaul's quantiser if there is one: Lines 10-13, in `gamp.output`."""

    def forward(self, received: Tensor, predicted: Tensor, variance: Tensor) -> Tensor:
        return received
