"""The one layer: an iteration of Algorithm 1, made of a linear step, a channel prior and controls.

`reference.py` has the same lines without the memory layout. Shapes follow `layout.block`.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_gamp.gamp.controls import HIGHEST, LOWEST, Controls
from unfolded_gamp.gamp.messages import State
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.priors.base import ChannelPrior
from unfolded_gamp.gamp.refinement import refine, steady_prior
from unfolded_gamp.gamp.steps.base import Step
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation


class Layer(nn.Module):
    """Channel estimation at every AP (Lines 7-19), and activity refinement over APs and frames (Lines 1-6).

    Refinement closes the layer instead of opening it. That is the same computation, since the next iteration starts
    from it, and every layer's output is then a complete posterior (Line 20).

    Args:
        controls: this layer's damping, thresholds and scales, or their starting values.
        learn_noise: the step's rule for the noise, on or off. It is always off behind a quantiser.
        first: there are no previous values to blend with, so damping is off.
        trainable: hold the controls as one parameter vector, ``values``.
    """

    def __init__(
        self,
        step: Step,
        prior: ChannelPrior,
        controls: Controls,
        *,
        learn_noise: bool = True,
        first: bool = False,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        self.step = step
        self.prior = prior
        self.learn_noise = learn_noise
        self.first = first
        self._fixed = controls
        self.values = nn.Parameter(torch.tensor(controls, dtype=torch.float32)) if trainable else None

    def start(self, network: Network, seen: Observation, prior: Tensor | None = None) -> State:
        """The Initialize step. ``prior`` is [B, N] log-odds for the first frame, in place of p_a."""
        windows, frames = seen.samples.shape[1:3]
        blocks = tuple(self.step.start(block, seen.of_aps(block.rows)) for block in network.blocks)
        prior = steady_prior(network.chain, windows, network.n_users) if prior is None else prior
        evidence = network.no_evidence(windows, frames)
        return State(blocks, prior, evidence, refine(network, evidence, prior), step=self.step)

    def forward(self, network: Network, seen: Observation, state: State, controls: Controls | None = None) -> State:
        controls = controls or self.controls(network.dtype)
        network = self.step.adapt(network, seen)
        parts = [(block, seen.of_aps(block.rows), old) for block, old in zip(network.blocks, state.blocks, strict=True)]
        if state.step is not None and state.step.family != self.step.family:
            parts = [(block, own, self._take_over(block, own, old, state)) for block, own, old in parts]
        if self.step.fuses_first:
            return self._fuse_then_denoise(network, state, parts, controls)
        llr = controls.shifted(state.llr)
        blocks = [self._estimate(block, own, old, llr, controls) for block, own, old in parts]
        return self._refine(network, state, blocks)

    def _estimate(self, block: Block, seen: Observation, messages: Any, llr: Tensor, controls: Controls) -> Any:
        """Lines 7-19 for one block, on the previous iteration's ``llr``, as published. The current one is unstable."""
        prior, scale = self.prior, controls.llr_scale
        noise = self.noise_rule(seen)
        link_prior = block.gather(llr) - messages.evidence  # Line 7
        for step, links, span in self.step.visits(block):
            extrinsic, messages = step.extrinsic(links, seen, messages, noise, controls)  # Lines 9-15 and 19
            slab = prior.likelihood(links, extrinsic, scale)  # Line 18
            posterior = prior.posterior(extrinsic, slab, slab.evidence + link_prior[..., span], scale)  # 16 and 17
            messages = step.with_evidence(messages, slab.evidence, controls)
            messages = step.update(links, messages, extrinsic, posterior, controls)  # Line 8
            noise = KeptNoise()  # only a layer's first visit learns it
        return messages

    def _fuse_then_denoise(self, network: Network, state: State, parts: list[Any], controls: Controls) -> State:
        """The same lines for a dear step, whose denoiser waits for the newest evidence of all APs and frames."""
        step, prior = self.step, self.prior
        scale = controls.llr_scale
        found = []
        for block, seen, old in parts:
            extrinsic, messages = step.extrinsic(block, seen, old, self.noise_rule(seen), controls)
            slab = prior.likelihood(block, extrinsic, scale)
            found.append((block, extrinsic, slab, step.with_evidence(messages, slab.evidence, controls)))
        state = self._refine(network, state, [messages for *_, messages in found])
        llr = controls.shifted(state.llr)
        blocks = []
        for block, extrinsic, slab, messages in found:
            posterior = prior.posterior(extrinsic, slab, block.gather(llr), scale)
            blocks.append(step.update(block, messages, extrinsic, posterior, controls))
        return replace(state, blocks=tuple(blocks))

    def _refine(self, network: Network, old: State, blocks: list[Any]) -> State:
        windows, frames = old.llr.shape[:2]
        evidence = network.fuse((block.evidence for block in blocks), windows, frames)  # Line 1
        llr = refine(network, evidence, old.prior, old.correction)  # Lines 2-6 and 20
        return State(tuple(blocks), old.prior, evidence, llr, step=self.step, correction=old.correction)

    def _take_over(self, block: Block, seen: Observation, old: Any, state: State) -> Any:
        """This step's messages, from the beliefs that another step has left."""
        extrinsic, posterior = state.step.beliefs(block, seen, old, self.prior, state.llr)
        return self.step.resume(block, seen, old, extrinsic, posterior)

    def noise_rule(self, seen: Observation) -> KeptNoise:
        return self.step.noise if self.learn_noise and not seen.compressed else KeptNoise()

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
