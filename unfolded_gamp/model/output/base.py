"""What an output channel takes and gives, and the paper's."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from unfolded_gamp.gamp.checks import call_in_own_precision, require_finite, require_shape
from unfolded_gamp.gamp.equivalent import Prediction
from unfolded_gamp.layout.block import PART
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.parts import Part, is_built_in


class OutputChannel(Part, nn.Module, ABC):
    """Every linear step assumes Gaussian noise. So before each, this part says what that noise alone would have left.

    `gamp.equivalent` turns its answer into samples and weights.
    """

    @abstractmethod
    def forward(self, received: Tensor, predicted: Tensor, variance: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        """The samples that Gaussian noise would have left, [..., L, M] complex. All are in noise units.

        It may also return each one's variance, [..., L, M]: 0 where it is sure, and ``variance`` where ``received``
        says nothing. The best answer is the posterior's mean and variance, under the prior CN(predicted, variance).

        Args:
            received: [..., L, M] complex, one AP's samples in one frame.
            predicted: [..., L, M] complex, what all other samples say about each. At first it is 0. Both are 0 on a
                dead antenna and at a missing symbol.
            variance: [..., L, 1], of that prediction's error, with the Gaussian noise.
        """

    def posterior(self, seen: Observation, prediction: Prediction) -> tuple[Tensor, Tensor]:
        """`forward`, in the layout of a block: the means, [G, B, T, 2, M, L], and the variances, [G, B, T, 1, M, L]."""
        received, _, variance = given = arguments_for(seen, prediction)
        answer = self(*given) if is_built_in(self) else call_in_own_precision(self, *given)
        samples, spread = answer if isinstance(answer, tuple) else (answer, torch.zeros_like(received.real))
        if not is_built_in(self):
            require_shape(self, "samples [..., L, M]", samples, received.shape)
            require_shape(self, "variances [..., L, M]", spread, received.shape)
            require_finite([self], [samples, spread], given)
        samples = samples.to(received.dtype).mT
        return torch.stack([samples.real, samples.imag], PART), spread.real.to(variance.dtype).mT.unsqueeze(PART)


def arguments_for(seen: Observation, prediction: Prediction) -> tuple[Tensor, Tensor, Tensor]:
    """Those of `OutputChannel.forward`, with the leading axes [G, B, T]."""
    means = (seen.samples, seen.weighted(prediction.mean * seen.alive))
    received, predicted = (torch.complex(*values.unbind(PART)).mT for values in means)
    return received, predicted, prediction.variance.squeeze(PART).mT.expand(*received.shape[:-1], 1)


class GaussianOutput(OutputChannel):
    """White Gaussian noise, and then the fronthaul's quantiser if there is one: Lines 10-13, in `gamp.output`."""

    def forward(self, received: Tensor, predicted: Tensor, variance: Tensor) -> Tensor:
        return received
