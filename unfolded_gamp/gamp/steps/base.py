"""What every linear step does."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.equivalent import Output, Prediction, by_frame
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.noise import CheckedNoise, KeptNoise
from unfolded_gamp.gamp.prior import ChannelPrior, Posterior
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.parts import Part


@dataclass(frozen=True, init=False)
class Step(Part, ABC):
    """From an AP's samples to each link's `Extrinsic`, and from the posterior back. Its messages are its own record.

    One with weights to train lists `nn.Module` as a second parent.

    Attributes:
        family: steps of one family read each other's messages. Between families there are `beliefs` and `resume`.
        noise: how it learns the noise variance.
        fuses_first: the evidence is fused and refined between `extrinsic` and `update`, not after them.
        ranked: it needs `Network.ranked`.
    """

    family: ClassVar[str]
    noise: ClassVar[KeptNoise] = CheckedNoise()
    fuses_first: ClassVar[bool] = False
    ranked: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if issubclass(cls, nn.Module):
            # Steps with the same fields are equal, and torch would then find the weights of only the first.
            cls.__eq__, cls.__hash__ = object.__eq__, object.__hash__  # type: ignore[method-assign]

    @abstractmethod
    def start(self, block: Block, seen: Observation) -> Any:
        """The messages before the first iteration."""

    @abstractmethod
    def extrinsic(
        self, block: Block, seen: Observation, old: Any, rule: KeptNoise, controls: Controls
    ) -> tuple[Extrinsic, Any]:
        """Lines 9-15 and 19: r̂ and ν^r, and the messages as far as these lines change them."""

    @abstractmethod
    def update(self, block: Block, old: Any, extrinsic: Extrinsic, posterior: Posterior, controls: Controls) -> Any:
        """The messages for the next iteration: x̂, and Line 8."""

    @abstractmethod
    def resume(self, block: Block, seen: Observation, other: Any, extrinsic: Extrinsic, posterior: Posterior) -> Any:
        """Its own messages, from those of an ``other`` family and their `beliefs`."""

    def recall(self, block: Block, seen: Observation, messages: Any) -> Extrinsic:
        """The r̂ and ν^r that ``messages`` stand for."""
        extrinsic, _ = self.extrinsic(block, seen, messages, KeptNoise(), Controls(residual_weight=1.0))
        return extrinsic

    def beliefs(
        self, block: Block, seen: Observation, messages: Any, prior: ChannelPrior, llr: Tensor
    ) -> tuple[Extrinsic, Posterior]:
        """`recall`, and the posterior that goes with it and the users' ``llr``, [B, T, N]."""
        extrinsic = self.recall(block, seen, messages)
        scale = 1.0
        slab = prior.likelihood(block, extrinsic, scale)
        return extrinsic, prior.posterior(extrinsic, slab, block.gather(llr), scale)

    def sample_prediction(self, block: Block, seen: Observation, messages: Any) -> Prediction:
        """What ``messages`` say about each sample. A step that can should leave that sample itself out."""
        return Prediction(block.project(messages.mean), messages.precision.reciprocal().mean((4, 5), keepdim=True))

    def with_sample_prediction(self, messages: Any, prediction: Prediction) -> Any:
        """For a step that must keep it from layer to layer. Called at its start, and only under an output channel."""
        return messages

    def gaussian_samples(self, block: Block, seen: Observation, messages: Any, output: Output | None) -> Observation:
        """What `extrinsic` gets as ``seen``. A step that reads no weights finds a missing symbol filled in."""
        if output is not None:
            seen = by_frame(seen, self.sample_prediction(block, seen, messages), output)
        if seen.weights is None:
            return seen
        predicted = self.sample_prediction(block, seen, messages).mean * seen.alive
        return replace(seen, samples=torch.where(seen.weights > 0, seen.samples, predicted))

    def with_evidence(self, messages: Any, evidence: Tensor, controls: Controls) -> Any:
        return replace(messages, evidence=controls.damped_evidence(messages.evidence, evidence))

    def visits(self, block: Block) -> Iterable[tuple["Step", Block, slice]]:
        """The groups of links that a layer updates in turn: the step for each, its links, and their place."""
        return [(self, block, slice(None))]

    def adapt(self, network: Network, seen: Observation) -> Network:
        """The network for these samples."""
        return network

    def by_antenna(self, block: Block, values: Tensor) -> Tensor:
        """From the basis of its `Extrinsic`."""
        return values
