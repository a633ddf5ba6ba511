"""``gamp.layer`` of both releases: today's layer, made from a `Form`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp._compat._parts import as_prior, as_step
from unfolded_gamp._compat.gamp_damping import Damping
from unfolded_gamp._compat.gamp_form import POOLED, Form
from unfolded_gamp._compat.gamp_state import BlockState, State
from unfolded_gamp._compat.gamp_steps_ep import cavity_pays, leave_one_out
from unfolded_gamp.gamp import iteration
from unfolded_gamp.gamp.controls import Control, Controls
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.refinement import refine, refine_activity
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation


def initial_state(network: Network, seen: Observation, form: Form, prior: Tensor | None = None) -> State:
    """The Initialize step. ``prior`` is [B, N] log-odds."""
    return Layer(form, Controls(), learn_noise=False, first=True).start(network, seen, prior)


class _ByStep(type):
    """A built-in layer is an instance of the released class that stood for its step."""

    def __instancecheck__(cls, value: Any) -> bool:
        if type(value) is not iteration.Layer or not cls.__module__.startswith(__package__):
            return super().__instancecheck__(value)
        step, beams = value.step, value.step.family.startswith("beam")
        kinds = {
            "GampLayer": not step.fuses_first,
            "EpLayer": step.fuses_first,
            "TierLayer": step.ranked,
            "Layer": True,
        }
        return kinds.get(cls.__name__.removeprefix("Beam" * beams), False)


class Layer(iteration.Layer, metaclass=_ByStep):
    def __init__(
        self, form: Form, controls: Controls, *, learn_noise: bool, first: bool, trainable: bool = False
    ) -> None:
        options = {"learn_noise": learn_noise, "first": first, "trainable": trainable}
        super().__init__(as_step(form), as_prior(form), controls, **options)
        self._form = form

    def noise_rule(self, seen: Observation) -> KeptNoise:
        return self.form.noise if self.learn_noise and not seen.compressed else KeptNoise()

    def start(self, network: Network, seen: Observation, prior: Tensor | None = None) -> State:
        fresh = iteration.Layer(as_step(POOLED), self.prior, Controls()).start(network, seen, prior)
        blocks = tuple(self.start_block(block, seen.of_aps(block.rows)) for block in network.blocks)
        return State(blocks, fresh.prior, fresh.evidence, fresh.llr, initial=True)


class GampLayer(Layer):
    def forward(self, network: Network, seen: Observation, state: State, controls: Controls | None = None) -> State:
        damping, initial = Damping(controls or self.controls(network.dtype)), getattr(state, "initial", False)
        llr = damping.llr(state.llr)
        blocks = tuple(
            self._estimate_channels(block, seen.of_aps(block.rows), old, llr, damping, initial)
            for block, old in zip(network.blocks, state.blocks, strict=True)
        )
        evidence = network.fuse((block.evidence for block in blocks), *llr.shape[:2])
        return State(blocks, state.prior, evidence, refine(network, evidence, state.prior), step=self.step)

    def _estimate_channels(
        self, block: Block, seen: Observation, old: BlockState, llr: Tensor, damping: Any, initial: bool
    ) -> BlockState:
        # Release 4249390 passed the controls themselves.
        return self._estimate(block, seen, old, llr, getattr(damping, "controls", damping))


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
