"""Pooled GAMP on a serial schedule: an AP's links are updated in tiers, from the strongest down.

Each tier sees the residual that the tiers before it have just left. Strong links cause most of what is left to
cancel and are few, so visiting them more often reaches GAMP's fixed point in about half the products.

`layout.planning.TIER_ENDS` cuts the tiers. They hold a second copy of the pilots.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.equivalent import Prediction
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.prior import ChannelPrior, Posterior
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

    def summed(self) -> tuple[Tensor, Tensor]:
        """Lines 9 and 8: p̂ and ν^p."""
        first, *others = self.tiers
        prediction = sum((tier.predictions for tier in others), first.predictions)
        return prediction, sum((tier.p_variances for tier in others), first.p_variances)

    def with_tier(self, number: int, **changes: Tensor) -> Self:
        tiers = list(self.tiers)
        tiers[number] = replace(tiers[number], **changes)
        return replace(self, tiers=tuple(tiers))

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        precision = function(self.precision, *(other.precision for other in others))
        noise = function(self.noise, *(other.noise for other in others))
        tiers = []
        for number, own in enumerate(self.tiers):
            theirs = [other.tiers[number] for other in others]
            tiers.append(own.map(function, *theirs))
        return type(self)(tuple(tiers), precision, noise)

    def tensors(self) -> dict[str, Any]:
        joined = self.tiers[0].map(lambda *parts: torch.cat(parts, -1), *self.tiers[1:])
        return {**joined.tensors(), "precision": self.precision, "noise": self.noise}

    def with_tensors(self, precision: Tensor, noise: Tensor, **joined: Tensor) -> Self:  # type: ignore[override]
        parts = {}
        for name, values in joined.items():
            widths = [getattr(tier, name).shape[-1] for tier in self.tiers]
            parts[name] = values.split(widths, -1)
        tiers = []
        for number in range(len(self.tiers)):
            own = {name: pieces[number] for name, pieces in parts.items()}
            tiers.append(TierMessages(**own))
        return type(self)(tuple(tiers), precision, noise)


@dataclass(frozen=True)
class SerialGamp(PooledGamp):
    """``order`` are the tiers that a layer visits, with 0 the strongest; ``tier`` is the one at hand."""

    order: tuple[int, ...] = (0, 1, 2)
    tier: int = 0
    family = "serial"
    ranked = True

    def visits(self, block: Block) -> Iterator[tuple[Self, Block, slice]]:
        widths = [tier.users.shape[1] for tier in block.tiers]
        for number in self.order:
            if number < len(widths):
                first = sum(widths[:number])
                yield replace(self, tier=number), block.tiers[number], slice(first, first + widths[number])

    def start(self, block: Block, seen: Observation) -> Any:
        starts = [PooledGamp().start(tier, seen) for tier in block.tiers]
        tiers = tuple(
            TierMessages(mean=each.mean, evidence=each.evidence, predictions=each.onsager, p_variances=each.p_variance)
            for each in starts
        )
        noise = starts[0].noise
        variance = sum((tier.p_variances for tier in tiers), start=noise)
        return SerialMessages(tiers, seen.weighted_mean(variance.reciprocal()), noise)

    def sample_prediction(self, block: Block, seen: Observation, messages: Any) -> Prediction:
        prediction, p_variance = messages.summed()
        return self._prediction(seen, prediction, p_variance, messages)

    def extrinsic(self, block: Block, seen: Observation, old: Any, rule: KeptNoise, controls: Controls) -> Any:
        return self._extrinsic(block, seen, old, rule, controls, mean=old.tiers[self.tier].mean)

    def _extrinsic(
        self, links: Block, seen: Observation, old: SerialMessages, rule: KeptNoise, controls: Controls, mean: Tensor
    ) -> tuple[Extrinsic, SerialMessages]:
        prediction, p_variance = old.summed()
        score, variance, noise = self._output(links, seen, prediction, p_variance, old.noise, rule, controls)
        extrinsic = Extrinsic(links.correlate(variance * score, plus=mean), variance, seen.live_antennas, score)  # 15
        return extrinsic, SerialMessages(old.tiers, variance.reciprocal(), noise)

    def with_evidence(self, messages: SerialMessages, evidence: Tensor, controls: Controls) -> SerialMessages:
        return messages.with_tier(
            self.tier, evidence=controls.damped_evidence(messages.tiers[self.tier].evidence, evidence)
        )

    def update(self, block: Block, old: Any, extrinsic: Extrinsic, posterior: Posterior, controls: Controls) -> Any:
        own = old.tiers[self.tier]
        p_variance = self._p_variance(block, posterior)
        onsager = self._onsager(p_variance, extrinsic.score, posterior, controls)
        mean = posterior.mean()
        return old.with_tier(
            self.tier,
            mean=controls.damped(own.mean, mean),
            predictions=controls.damped(own.predictions, block.project(mean) - onsager),
            p_variances=controls.damped(own.p_variances, p_variance),
        )

    def recall(self, block: Block, seen: Observation, messages: Any) -> Extrinsic:
        """A new r̂ for all tiers at once, with a variance that the residual does not contradict."""
        controls = Controls(residual_floor=0.9)
        extrinsic, _ = self._extrinsic(block, seen, messages, KeptNoise(), controls, mean=messages.mean)
        return extrinsic

    def beliefs(
        self, block: Block, seen: Observation, messages: Any, prior: ChannelPrior, llr: Tensor
    ) -> tuple[Extrinsic, Posterior]:
        extrinsic = self.recall(block, seen, messages)
        scale = 1.0
        slab = prior.likelihood(block, extrinsic, scale)
        log_odds = block.gather(llr) + (slab.evidence - messages.evidence)
        return extrinsic, prior.posterior(extrinsic, slab, log_odds, scale)

    def resume(self, block: Block, seen: Observation, other: Any, extrinsic: Extrinsic, posterior: Posterior) -> Any:
        variance = posterior.variance()
        whole = PooledGamp().resume(block, seen, other, extrinsic, posterior)
        each_tier_once = SerialGamp(order=tuple(range(len(block.tiers))))
        tiers = []
        for _, links, span in each_tier_once.visits(block):
            mean = whole.mean[..., span]
            p_variance = variance[..., span].sum(-1, keepdim=True) / block.pilot_length
            prediction = links.project(mean) - p_variance * whole.score
            tiers.append(TierMessages(mean, whole.evidence[..., span], prediction, p_variance))
        return SerialMessages(tuple(tiers), whole.precision, whole.noise)
