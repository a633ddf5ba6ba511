"""Pooled GAMP on a serial schedule: an AP's links are updated in tiers, from the strongest down.

Each tier sees the residual that the tiers before it have just left. Strong links cause most of what is left to
cancel and are few, so visiting them more often reaches GAMP's fixed point in about half the products.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.priors.base import ChannelPrior, Posterior
from unfolded_gamp.gamp.steps.gamp import PooledGamp
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.caching import DerivedOnce
from unfolded_gamp.layout.observation import Observation, TensorRecord


@dataclass(frozen=True)
class TierMessages(TensorRecord):
    """A tier's x̂ and evidence, and its parts in p̂ (Onsager term included) and ν^p. Shapes as in `GampMessages`."""

    mean: Tensor
    evidence: Tensor
    predictions: Tensor
    p_variances: Tensor


@dataclass(frozen=True)
class SerialMessages(TensorRecord):
    """One block's messages. In a stored state, the tiers' lie side by side along the last axis."""

    tiers: tuple[TierMessages, ...]
    precision: Tensor
    noise: Tensor

    @property
    def mean(self) -> Tensor:
        return torch.cat([tier.mean for tier in self.tiers], -1)

    @DerivedOnce
    def evidence(self) -> Tensor:
        return torch.cat([tier.evidence for tier in self.tiers], -1)

    def with_tier(self, number: int, **changes: Tensor) -> Self:
        return replace(
            self, tiers=(*self.tiers[:number], replace(self.tiers[number], **changes), *self.tiers[number + 1 :])
        )

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        by_tier = zip(self.tiers, *(other.tiers for other in others), strict=True)
        precision, noise = (
            function(*(getattr(each, name) for each in (self, *others))) for name in ("precision", "noise")
        )
        return type(self)(tuple(own.map(function, *rest) for own, *rest in by_tier), precision, noise)

    def tensors(self) -> dict[str, Any]:
        joined = self.tiers[0].map(lambda *parts: torch.cat(parts, -1), *self.tiers[1:])
        return {**joined.tensors(), "precision": self.precision, "noise": self.noise}

    def with_tensors(self, precision: Tensor, noise: Tensor, **joined: Tensor) -> Self:  # type: ignore[override]
        parts = {
            name: joined[name].split([getattr(tier, name).shape[-1] for tier in self.tiers], -1) for name in joined
        }
        tiers = (TierMessages(**{name: parts[name][number] for name in parts}) for number in range(len(self.tiers)))
        return type(self)(tuple(tiers), precision, noise)


@dataclass(frozen=True)
class SerialGamp(PooledGamp):
    """``order`` are the tiers that a layer visits, with 0 the strongest; ``tier`` is the one at hand."""

    order: tuple[int, ...] = (0, 1, 2)
    tier: int = 0
    family, ranked = "serial", True

    def visits(self, block: Block) -> Iterator[tuple[Self, Block, slice]]:
        widths = [tier.users.shape[1] for tier in block.tiers]
        for number in self.order:
            if number < len(widths):
                yield (
                    replace(self, tier=number),
                    block.tiers[number],
                    slice(sum(widths[:number]), sum(widths[: number + 1])),
                )

    def start(self, block: Block, seen: Observation) -> Any:
        starts = [PooledGamp().start(tier, seen) for tier in block.tiers]
        tiers = tuple(TierMessages(each.mean, each.evidence, each.onsager, each.p_variance) for each in starts)
        return SerialMessages(
            tiers, sum((tier.p_variances for tier in tiers), starts[0].noise).reciprocal(), starts[0].noise
        )

    def extrinsic(self, block: Block, seen: Observation, old: Any, rule: KeptNoise, controls: Controls) -> Any:
        return self._extrinsic(block, seen, old, rule, controls, old.tiers[self.tier].mean)

    def _extrinsic(
        self, links: Block, seen: Observation, old: SerialMessages, rule: KeptNoise, controls: Controls, mean: Tensor
    ) -> tuple[Extrinsic, SerialMessages]:
        first, *others = old.tiers
        prediction = sum((tier.predictions for tier in others), first.predictions)  # Line 9
        p_variance = sum((tier.p_variances for tier in others), first.p_variances)  # Line 8
        score, variance, noise = self._output(links, seen, prediction, p_variance, old.noise, rule, controls)
        extrinsic = Extrinsic(links.correlate(variance * score, plus=mean), variance, seen.live_antennas, score)  # 15
        return extrinsic, SerialMessages(old.tiers, variance.reciprocal(), noise)

    def with_evidence(self, messages: SerialMessages, evidence: Tensor, controls: Controls) -> SerialMessages:
        return messages.with_tier(
            self.tier, evidence=controls.damped_evidence(messages.tiers[self.tier].evidence, evidence)
        )

    def update(self, block: Block, old: Any, extrinsic: Extrinsic, posterior: Posterior, controls: Controls) -> Any:
        own, p_variance = old.tiers[self.tier], self._p_variance(block, posterior)
        onsager, mean = self._onsager(p_variance, extrinsic.score, posterior, controls), posterior.mean()
        return old.with_tier(
            self.tier,
            mean=controls.damped(own.mean, mean),
            predictions=controls.damped(own.predictions, block.project(mean) - onsager),
            p_variances=controls.damped(own.p_variances, p_variance),
        )

    def recall(self, block: Block, seen: Observation, messages: Any) -> Extrinsic:
        """A new r̂ for all tiers at once, with a variance that the residual does not contradict."""
        return self._extrinsic(block, seen, messages, KeptNoise(), Controls(residual_floor=0.9), messages.mean)[0]

    def beliefs(
        self, block: Block, seen: Observation, messages: Any, prior: ChannelPrior, llr: Tensor
    ) -> tuple[Extrinsic, Posterior]:
        slab = prior.likelihood(block, extrinsic := self.recall(block, seen, messages), 1.0)
        return extrinsic, prior.posterior(extrinsic, slab, block.gather(llr) + (slab.evidence - messages.evidence), 1.0)

    def resume(self, block: Block, seen: Observation, other: Any, extrinsic: Extrinsic, posterior: Posterior) -> Any:
        variance, whole, tiers = posterior.variance(), PooledGamp().resume(block, seen, other, extrinsic, posterior), []
        for _, links, span in SerialGamp(tuple(range(len(block.tiers)))).visits(block):
            mean, p_variance = whole.mean[..., span], variance[..., span].sum(-1, keepdim=True) / block.pilot_length
            prediction = links.project(mean) - p_variance * whole.score
            tiers.append(TierMessages(mean, whole.evidence[..., span], prediction, p_variance))
        return SerialMessages(tuple(tiers), whole.precision, whole.noise)
