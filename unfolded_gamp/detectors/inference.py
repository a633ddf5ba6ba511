"""The one expectation step: what a detector's layers believe of some frames. All that learns starts from it."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.loop import Plan, Stopped, conclude, fall_back, iterate
from unfolded_gamp.gamp.messages import Extrinsic, State
from unfolded_gamp.gamp.prior import ChannelPrior
from unfolded_gamp.gamp.refinement import refine
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

# Log-odds that no evidence can overturn.
_KNOWN = 1e20


@dataclass(frozen=True)
class Beliefs:
    """Where the layers stopped on the samples ``seen``."""

    plan: Plan
    seen: Observation
    stopped: Stopped

    @property
    def network(self) -> Network:
        """As the layers laid it out. The blocks of `state` and `extrinsics` are its blocks."""
        return self.plan.network

    @property
    def state(self) -> State:
        """The users' log-odds and evidence, and each block's x̂, residual level and noise."""
        return self.stopped.state

    @cached_property
    def extrinsics(self) -> list[Extrinsic]:
        """Each block's r̂ and ν^r: what the samples say of a link, apart from its own prior."""
        layer, _ = self.plan.layer(0)
        return layer.recall(self.network, self.seen, self.state)

    def one_layer_on(self) -> Self:
        """After a further layer."""
        state = self.plan.apply(*self.plan.layer(self.state.iterations), self.seen, self.state)
        return replace(self, stopped=self.stopped._replace(state=state))

    def judged_by(self, prior: ChannelPrior) -> Self:
        """With the evidence that this ``prior`` finds in the `extrinsics`, free of any layer's damping and scale."""
        network, state = self.network, self.state
        pairs = zip(network.blocks, self.extrinsics, strict=True)
        evidence = network.fuse((prior.likelihood(*pair, 1.0).evidence for pair in pairs), *state.llr.shape[:2])
        state = replace(state, evidence=evidence, llr=refine(network, evidence, state.prior, state.correction))
        judged = replace(self, stopped=self.stopped._replace(state=state))
        vars(judged)["extrinsics"] = self.extrinsics
        return judged

    def detection(self) -> Detection:
        """The detector's result: after its ending, and after its fallback where the layers have not settled."""
        return fall_back(self.plan, self.seen, conclude(self.plan, self.seen, self.stopped), self.state.prior)


@dataclass(frozen=True, kw_only=True)
class _Labelled(Network):
    """A network that knows who is active, whatever its links say. They still tell the delays."""

    known: Tensor

    def fuse(self, evidence: Iterable[Tensor], windows: int, frames: int) -> Tensor:
        return torch.cat([self.known, super().fuse(evidence, windows, frames)[..., self.n_users :]], 2)


def infer(
    detector: LayeredDetector,
    network: Network,
    received: Tensor | Observation,
    *,
    prior: Tensor | None = None,
    activity: Tensor | None = None,
    least_noise: Tensor | None = None,
) -> Beliefs:
    """Run the layers of ``detector``, under its model, on [B, T, U, L, M] samples.

    Args:
        prior: [B, T, N], each frame's log-odds, in place of the Markov chain's.
        activity: [B, T, N] bool, where it is known who is active.
        least_noise: [U, 1, 1, 1, 1, 1], in noise units and block order. A level that is learned starts no lower.
    """
    seen = network.observe(received)
    plan = detector.plan(network, seen)
    state, network = plan.start(seen, prior), plan.network
    if activity is not None:
        known = torch.where(activity, _KNOWN, -_KNOWN).to(network.dtype)
        held = {field.name: getattr(network, field.name) for field in fields(network)}
        plan = replace(plan, network=_Labelled(**held, known=known))
    if least_noise is not None:
        pairs = zip(network.blocks, state.blocks, strict=True)
        blocks = (replace(own, noise=torch.maximum(own.noise, least_noise[block.rows])) for block, own in pairs)
        state = replace(state, blocks=tuple(blocks))
    return Beliefs(plan, seen, iterate(plan, seen, state))
