"""What one iteration hands to the next. Shapes follow `layout.block`."""

from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from unfolded_gamp.layout.observation import TensorRecord


@dataclass(frozen=True)
class BlockState(TensorRecord):
    """One block's messages. In the pooled form, variances have size 1 along the last two axes.

    Attributes:
        mean: x̂, [G, B, T, 2, M, E].
        anchor: the x̂ that the last r̂ was built on.
        evidence: each link's log-likelihood ratio, [G, B, T, 1, M, E]; pooled, [G, B, T, 1, 1, E].
        score: ŝ, [G, B, T, 2, M, L].
        precision: ν^s, [G, B, T, 1, M, L].
        p_variance: ν^p for the next iteration, [G, B, T, 1, M, L].
        onsager: ν^p·ŝ for the next iteration, [G, B, T, 2, M, L].
        noise: the effective noise variance, [G, B, T, 1, M, 1].
    """

    mean: Tensor
    anchor: Tensor
    evidence: Tensor
    score: Tensor
    precision: Tensor
    p_variance: Tensor
    onsager: Tensor
    noise: Tensor


@dataclass(frozen=True)
class State:
    """Every block's messages and the users' beliefs.

    Attributes:
        blocks: a `BlockState` each, or another step's record with its mean, evidence, precision and noise.
        prior: [B, N], the forward message into the first frame, in log-odds.
        evidence: [B, T, N], the links' evidence, fused.
        llr: [B, T, N], posterior log-odds.
        initial: no iteration has run, so x̂ is zero.
    """

    blocks: tuple[Any, ...]
    prior: Tensor
    evidence: Tensor
    llr: Tensor
    initial: bool = False

    @property
    def means(self) -> list[Tensor]:
        return [block.mean for block in self.blocks]

    def of_windows(self, windows: Tensor) -> Self:
        blocks = tuple(block.of_windows(windows) for block in self.blocks)
        return type(self)(blocks, self.prior[windows], self.evidence[windows], self.llr[windows])
