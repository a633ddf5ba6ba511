"""What one iteration hands to the next. Shapes follow `layout.block`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor


class Extrinsic(NamedTuple):
    """What the samples and all other links say about each link: r̂ = x + CN(0, ν^r).

    Attributes:
        mean: r̂, [G, B, T, 2, M, E].
        variance: ν^r, with size 1 along the axes that share it.
        antennas: the live antennas behind each ν^r.
        score: the ŝ that r̂ was formed from, [G, B, T, 2, M, L].
    """

    mean: Tensor
    variance: Tensor
    antennas: Tensor
    score: Tensor


@dataclass(frozen=True)
class State:
    """Every block's messages and the users' beliefs.

    Attributes:
        blocks: the step's record for each block. All have a ``mean`` x̂, each link's ``evidence`` (its log-likelihood
            ratio), a ``precision`` ν^s and a ``noise`` variance.
        prior: [B, N], the forward message into the first frame, in log-odds; or [B, T, N], in place of the chain's.
        evidence: [B, T, N], the links' evidence, fused.
        llr: [B, T, N], posterior log-odds.
        step: the `Step` that wrote ``blocks``.
        iterations: the layers that the loop has run on this window, or in this step of a stream.
        correction: [B, T, N], what a traffic model adds to the chain's messages; None without one.
    """

    blocks: tuple[Any, ...]
    prior: Tensor
    evidence: Tensor
    llr: Tensor
    step: Any = field(default=None, kw_only=True)
    iterations: int = field(default=0, kw_only=True)
    correction: Tensor | None = field(default=None, kw_only=True)

    @property
    def means(self) -> list[Tensor]:
        return [block.mean for block in self.blocks]

    def of_windows(self, windows: Tensor) -> Self:
        blocks = tuple(block.of_windows(windows) for block in self.blocks)
        return replace(
            self,
            blocks=blocks,
            prior=self.prior[windows],
            evidence=self.evidence[windows],
            llr=self.llr[windows],
            correction=None if self.correction is None else self.correction[windows],
        )

    def of_frames(self, frames: slice) -> Self:
        """The ``prior`` stays that of the first frame."""
        return replace(
            self,
            blocks=tuple(block.map(lambda values: values[:, :, frames]) for block in self.blocks),
            evidence=self.evidence[:, frames],
            llr=self.llr[:, frames],
            correction=None if self.correction is None else self.correction[:, frames],
        )

    def joined(self, others: Sequence[Self]) -> Self:
        """With the windows of ``others`` after its own."""
        blocks = []
        for number, own in enumerate(self.blocks):
            theirs = [other.blocks[number] for other in others]
            blocks.append(own.map(lambda *parts: torch.cat(parts, 1), *theirs))
        states = (self, *others)
        corrections = [state.correction for state in states if state.correction is not None]
        return replace(
            self,
            blocks=tuple(blocks),
            prior=torch.cat([state.prior for state in states]),
            evidence=torch.cat([state.evidence for state in states]),
            llr=torch.cat([state.llr for state in states]),
            correction=torch.cat(corrections) if corrections else None,
        )
