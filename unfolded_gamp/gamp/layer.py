"""One iteration of Algorithm 1. Shapes follow `layout.block`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_gamp.gamp.controls import HIGHEST, LOWEST, Control, Controls
from unfolded_gamp.gamp.damping import Damping
from unfolded_gamp.gamp.form import POOLED, Form
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.refinement import refine_activity, steady_prior
from unfolded_gamp.gamp.state import BlockState, State
from unfolded_gamp.gamp.steps.ep import cavity_pays, leave_one_out
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation


def initial_state(network: Network, seen: Observation, form: Form, prior: Tensor | None = None) -> State:
    """The Initialize step. ``prior`` is [B, N] log-odds."""
    return _without_evidence(network, seen, form.step.start, prior)


def _without_evidence(network: Network, seen: Observation, start: Callable[..., Any], prior: Tensor | None) -> State:
    windows, frames = seen.samples.shape[1:3]
    blocks = tuple(start(block, seen.of_aps(block.rows)) for block in network.blocks)
    prior = steady_prior(network.chain, windows, network.n_users) if prior is None else prior
    evidence = prior.new_zeros(windows, frames, network.n_users)
    return State(blocks, prior, evidence, refine_activity(evidence, network.chain, prior), initial=True)


class Layer(nn.Module):
    """One iteration, from a `State` to the next.

    Args:
        form: the linear step, the channel prior and the rule for the noise.
        controls: this layer's damping, thresholds and scales, or their starting values.
        learn_noise: that rule, on or off. It is always off behind a quantiser.
        first: there are no previous values to blend with, so damping is off.
        trainable: hold the controls as one parameter vector, ``values``.
    """

    def __init__(
        self, form: Form, controls: Controls, *, learn_noise: bool, first: bool, trainable: bool = False
    ) -> None:
        super().__init__()
        self.form, self.learn_noise, self.first, self._fixed = form, learn_noise, first, controls
        self.values = nn.Parameter(torch.tensor(controls)) if trainable else None

    def controls(self, dtype: torch.dtype) -> Controls:
        if self.values is None:
            controls = self._fixed
        elif self.values.is_cpu and not torch.is_grad_enabled() and not torch.compiler.is_compiling():
            # As numbers, the neutral ones cost nothing. On another device, reading them would wait for it.
            controls = Controls(*self.values.tolist())
        else:
            controls = Controls(*self.values.to(dtype).unbind())
        return controls._replace(damping=1.0, evidence_damping=1.0) if self.first else controls

    @torch.no_grad()
    def keep_in_range(self) -> None:
        """Project trained controls back into their ranges."""
        if self.values is not None:
            self.values.clamp_(self.values.new_tensor(LOWEST), self.values.new_tensor(HIGHEST))

    def noise_rule(self, seen: Observation) -> KeptNoise:
        return self.form.noise if self.learn_noise and not seen.compressed else KeptNoise()

    def start(self, network: Network, seen: Observation, prior: Tensor | None = None) -> State:
        """The state that this layer takes if it is the first."""
        return _without_evidence(network, seen, self.start_block, prior)

    def start_block(self, block: Block, seen: Observation) -> Any:
        return self.form.step.start(block, seen)


class GampLayer(Layer):
    """GAMP at every AP (Lines 7-19), then activity refinement (Lines 1-6).

    Refinement closes the layer instead of opening it. It is the same computation, since the next iteration
    starts from it, and every layer's output is then a complete posterior (Line 20).
    """

    def forward(self, network: Network, seen: Observation, state: State, controls: Controls | None = None) -> State:
        damping = Damping(controls or self.controls(network.dtype))
        llr = damping.llr(state.llr)
        blocks = tuple(
            self._estimate_channels(block, seen.of_aps(block.rows), old, llr, damping, state.initial)
            for block, old in zip(network.blocks, state.blocks, strict=True)
        )
        evidence = network.fuse((block.evidence for block in blocks), *llr.shape[:2])  # Line 1
        return State(blocks, state.prior, evidence, refine_activity(evidence, network.chain, state.prior))  # 2-6, 20

    def _estimate_channels(
        self, block: Block, seen: Observation, old: BlockState, llr: Tensor, damping: Damping, initial: bool
    ) -> BlockState:
        step, prior, scale = self.form.step, self.form.prior, damping.controls.llr_scale
        heard, new = step.hear(block, seen, old, self.noise_rule(seen), damping, initial)  # Lines 9-15 and 19
        weighed = prior.weigh(block, heard, scale)  # Line 18
        log_odds = (weighed.evidence - old.evidence).add_(block.gather(llr))  # Line 7, plus the new evidence
        posterior = prior.denoise(heard, weighed, log_odds, scale)  # Lines 16 and 17
        new = step.absorb(block, new, posterior, damping)  # Line 8
        return replace(new, evidence=damping.evidence(old.evidence, weighed.evidence))


def cavity_step(network: Network, seen: Observation, state: State, llr_scale: Control = 1.0) -> State:
    """`leave_one_out` on a state of the pooled form. Do not iterate on the result."""
    step, prior, parts = POOLED.step, POOLED.prior, []
    for block, old in zip(network.blocks, state.blocks, strict=True):
        heard = step.recall(block, own := seen.of_aps(block.rows), old)
        posterior = prior.denoise(heard, prior.weigh(block, heard, 1.0), block.gather(state.llr), 1.0)
        heard = leave_one_out(block, own, heard, posterior, torch.maximum(old.noise, heard.variance - old.p_variance))
        parts.append((heard, prior.weigh(block, heard, llr_scale)))
    evidence = network.fuse((weighed.evidence for _, weighed in parts), *state.llr.shape[:2])
    llr = refine_activity(evidence, network.chain, state.prior)
    blocks = tuple(
        replace(old, mean=prior.denoise(heard, weighed, block.gather(llr), 1.0).mean(), evidence=weighed.evidence)
        for block, old, (heard, weighed) in zip(network.blocks, state.blocks, parts, strict=True)
    )
    return State(blocks, state.prior, evidence, llr)


class CavityLayer(GampLayer):
    """A last layer that is `cavity_step` where that pays, and an ordinary layer elsewhere."""

    def forward(self, network: Network, seen: Observation, state: State, controls: Controls | None = None) -> State:
        if not cavity_pays(seen):
            return super().forward(network, seen, state, controls)
        return cavity_step(network, seen, state, self.controls(network.dtype).llr_scale)
