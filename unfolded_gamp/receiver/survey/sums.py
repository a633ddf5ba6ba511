"""All that a survey keeps of its frames. Sums over separate frames add."""

from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Sums:
    """Powers are in units of each link's stated gain.

    In a frame, a link's extrinsic estimate is r = x + CN(0, S), and its user is active with probability w. The frame's
    weight is ω = ((gain + σ²)/(gain + ν))², with ν the mean diagonal of S and σ² the noise. That is the inverse
    variance of r·rᴴ, on a scale that hardly moves while the gain is being learned.

    Attributes:
        weight: [E], Σ w·ω.
        squared_weight: [E], Σ w·ω².
        noise: [E], Σ w·ω·ν.
        moment: [E, M, M] complex, Σ w·ω·(r·rᴴ - S).
        transitions: [N, 2, 2], the expected number of steps from inactive or active to inactive or active.
        sure_frames: [N], the frames in which the user was surely active.
    """

    weight: Tensor
    squared_weight: Tensor
    noise: Tensor
    moment: Tensor
    transitions: Tensor
    sure_frames: Tensor

    @classmethod
    def empty(cls, n_links: int, n_users: int, antennas: int, device: torch.device) -> Self:
        def zeros(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
            return torch.zeros(shape, dtype=dtype, device=device)

        moment = zeros(n_links, antennas, antennas, dtype=torch.complex128)
        return cls(zeros(n_links), zeros(n_links), zeros(n_links), moment, zeros(n_users, 2, 2), zeros(n_users))

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))

    def to(self, device: torch.device) -> Self:
        return type(self)(*(getattr(self, field.name).to(device) for field in fields(self)))

    @property
    def frames(self) -> Tensor:
        """[E]: how many equally good active frames the sums are worth."""
        return (self.weight.square() / self.squared_weight).nan_to_num(0)

    def means(self) -> tuple[Tensor, Tensor]:
        """The sample covariance of x, [E, M, M], which may be indefinite, and the mean ν, [E]."""
        share = torch.where(self.weight > 0, self.weight.reciprocal(), 0)
        return self.moment * share[:, None, None], self.noise * share
