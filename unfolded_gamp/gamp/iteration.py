"""The one layer: an iteration of Algorithm 1, made of a linear step, a channel prior and controls.

`reference.py` has the same lines without the memory layout. Shapes follow `layout.block`.
"""

from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from unfolded_gamp.gamp.checks import require_finite, require_shape
from unfolded_gamp.gamp.controls import HIGHEST, LOWEST, Controls
from unfolded_gamp.gamp.equivalent import Output, Prediction
from unfolded_gamp.gamp.messages import Extrinsic, State
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.optimisers import TRAINABLE_LAYERS
from unfolded_gamp.gamp.prior import ChannelPrior
from unfolded_gamp.gamp.refinement import refine, steady_prior
from unfolded_gamp.gamp.steps.base import Step
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.parts import is_built_in

# The layer of an ending comes after any number of others.
_LAST = 2**31


class Assumptions(Protocol):
    """What a layer asks of a `model.Model`."""

    @property
    def output_in_layers(self) -> Output | None: ...

    def prior_in(self, index: int, recipes_own: ChannelPrior) -> ChannelPrior: ...


class Layer(nn.Module):
    """Channel estimation at every AP (Lines 7-19), and activity refinement over APs and frames (Lines 1-6).

    Refinement closes the layer instead of opening it. That is the same computation, since the next iteration starts
    from it, and every layer's output is then a complete posterior (Line 20).

    Args:
        controls: this layer's damping, thresholds and scales, or their starting values.
        learn_noise: the step's rule for the noise, on or off. It is always off behind a quantiser.
        first: there are no previous values to blend with, so damping is off.
        trainable: hold the controls as one parameter vector, ``values``.
        model: its channel takes the place of ``prior``, and its output channel gives the samples.
        index: the layer's place in its stack, from 0.
    """

    model: Assumptions | None
    index: int
    learn_noise: bool
    first: bool
    fixed_controls: Controls
    own_prior: ChannelPrior | None
    _watched: list[float] | None
    _was_set_by_hand: bool

    def __init__(
        self,
        step: Step,
        prior: ChannelPrior,
        controls: Controls,
        *,
        learn_noise: bool = True,
        first: bool = False,
        trainable: bool = False,
        model: Assumptions | None = None,
        index: int = _LAST,
    ) -> None:
        super().__init__()
        self.step = step
        self.recipe_prior = prior
        self.follow(model)
        # A detector has hundreds of layers, and a module is slow to set an attribute.
        vars(self).update(index=index, learn_noise=learn_noise, first=first, fixed_controls=controls)
        self.values = nn.Parameter(torch.tensor(controls, dtype=torch.float32)) if trainable else None
        vars(self).update(own_prior=None, _watched=None, _was_set_by_hand=False)
        if trainable:
            TRAINABLE_LAYERS.add(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        TRAINABLE_LAYERS.add(self)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "prior":
            del self.own_prior  # torch would not put a plain object in a submodule's place
            name = "own_prior"
        super().__setattr__(name, value)

    def follow(self, model: Assumptions | None) -> None:
        vars(self)["model"] = model  # the detector's submodule

    @property
    def prior(self) -> ChannelPrior:
        """The model's, unless this layer has been assigned its own."""
        if self.own_prior is not None:
            return self.own_prior
        return self.recipe_prior if self.model is None else self.model.prior_in(self.index, self.recipe_prior)

    @property
    def output(self) -> Output | None:
        """The model's, unless that is Gaussian."""
        return None if self.model is None else self.model.output_in_layers

    def start(self, network: Network, seen: Observation, prior: Tensor | None = None) -> State:
        """The Initialize step. ``prior`` is [B, N] log-odds for the first frame, in place of p_a."""
        windows, frames = seen.samples.shape[1:3]
        blocks = tuple(self._start(block, seen.of_aps(block.rows)) for block in network.blocks)
        prior = steady_prior(network.chain, windows, network.n_users) if prior is None else prior
        evidence = network.no_evidence(windows, frames)
        return State(blocks, prior, evidence, refine(network, evidence, prior), step=self.step)

    def _start(self, block: Block, seen: Observation) -> Any:
        messages = self.step.start(block, seen)
        if self.output is None:
            return messages
        return self.step.with_sample_prediction(messages, self.step.sample_prediction(block, seen, messages))

    def forward(self, network: Network, seen: Observation, state: State, controls: Controls | None = None) -> State:
        controls = controls or self.controls(network.dtype)
        network = self.step.adapt(network, seen)
        parts = self._by_block(network, seen, state)
        if state.step is not None and state.step.family != self.step.family:
            parts = [(block, own, self._take_over(block, own, old, state)) for block, own, old in parts]
        if self.step.fuses_first:
            new = self._fuse_then_denoise(network, state, parts, controls)
        else:
            llr = controls.shifted(state.llr)
            new = self._refine(network, state, [self._estimate(*part, llr, controls) for part in parts])
        if own_parts := [part for part in (self.step, self.prior) if not is_built_in(part)]:
            _check_result(own_parts, seen, state, new)
        return new

    def recall(self, network: Network, seen: Observation, state: State) -> list[Extrinsic]:
        """Each block's r̂ and ν^r that a ``state`` stands for."""
        parts = zip(network.blocks, self.gaussian_samples(network, seen, state), state.blocks, strict=True)
        return [state.step.recall(*part) for part in parts]

    def predictions(self, network: Network, seen: Observation, state: State) -> list[Prediction]:
        """What a ``state`` says about each block's samples."""
        return [state.step.sample_prediction(*part) for part in self._by_block(network, seen, state)]

    def gaussian_samples(self, network: Network, seen: Observation, state: State) -> list[Observation]:
        """Each block's samples as the step of a ``state`` takes them next."""
        return [state.step.gaussian_samples(*part, self.output) for part in self._by_block(network, seen, state)]

    def _by_block(self, network: Network, seen: Observation, state: State) -> list[tuple[Block, Observation, Any]]:
        """Each block with its samples and its messages."""
        pairs = zip(network.blocks, state.blocks, strict=True)
        return [(block, seen.of_aps(block.rows), messages) for block, messages in pairs]

    def _likelihood(
        self, prior: ChannelPrior, block: Block, seen: Observation, extrinsic: Extrinsic, scale: Any
    ) -> Any:
        """Line 18."""
        (*leading, antennas, _), links = seen.samples.shape, block.users.shape[1]
        if not is_built_in(self.step):
            require_shape(self.step, "r̂ [G, B, T, 2, M, E]", extrinsic.mean, (*leading, antennas, links))
        slab = prior.likelihood(block, extrinsic, scale)
        if not is_built_in(prior):
            shapes = [(*leading[:3], 1, apart, links) for apart in (1, antennas)]
            require_shape(prior, "the evidence [G, B, T, 1, 1, E]", getattr(slab, "evidence", None), *shapes)
        return slab

    def _estimate(self, block: Block, seen: Observation, messages: Any, llr: Tensor, controls: Controls) -> Any:
        """Lines 7-19 for one block, on the previous iteration's ``llr``, as published. The current one is unstable."""
        prior, scale = self.prior, controls.llr_scale
        noise = self.noise_rule(seen)
        link_prior = block.gather(llr) - messages.evidence  # Line 7
        for step, links, span in self.step.visits(block):
            samples = step.gaussian_samples(links, seen, messages, self.output)
            extrinsic, messages = step.extrinsic(links, samples, messages, noise, controls)  # Lines 9-15 and 19
            slab = self._likelihood(prior, links, seen, extrinsic, scale)  # Line 18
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
            samples = step.gaussian_samples(block, seen, old, self.output)
            extrinsic, messages = step.extrinsic(block, samples, old, self.noise_rule(seen), controls)
            slab = self._likelihood(prior, block, seen, extrinsic, scale)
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
        samples = state.step.gaussian_samples(block, seen, old, self.output)
        extrinsic, posterior = state.step.beliefs(block, samples, old, self.prior, state.llr)
        messages = self.step.resume(block, samples, old, extrinsic, posterior)
        if self.output is None:
            return messages
        return self.step.with_sample_prediction(messages, state.step.sample_prediction(block, seen, old))

    def noise_rule(self, seen: Observation) -> KeptNoise:
        return self.step.noise if self.learn_noise and not seen.compressed else KeptNoise()

    def controls(self, dtype: torch.dtype) -> Controls:
        if self.values is None:
            controls = self.fixed_controls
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

    @torch.no_grad()
    def restart(self, controls: Controls) -> None:
        assert self.values is not None
        self.values.copy_(torch.tensor(controls, dtype=torch.float32))
        self._accept_values()

    def watch(self) -> None:
        """From now on, `set_by_hand` tells."""
        if self._watched is None and self.values is not None:
            self._watched = self.values.float().tolist()

    @property
    def set_by_hand(self) -> bool:
        """The controls differ from those that were built, loaded or left by an optimiser."""
        return self.values is not None and self._watched not in (None, self.values.float().tolist())

    def _accept_values(self) -> None:
        if self._watched is not None:
            self._watched = None
            self.watch()

    def before_optimiser_step(self) -> None:
        self._was_set_by_hand = self.set_by_hand

    def after_optimiser_step(self) -> None:
        if self.values is not None and self.values.grad is not None:
            self.keep_in_range()
        if not self._was_set_by_hand:
            self._accept_values()

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self._accept_values()


def _check_result(own_parts: list[Any], seen: Observation, old: State, new: State) -> None:
    for before, after in zip(old.means, new.means, strict=True):
        require_shape(own_parts[-1], "x̂ [G, B, T, 2, M, E]", after, before.shape)
    levels = [messages.precision.reciprocal() for messages in old.blocks if hasattr(messages, "precision")]
    require_finite(own_parts, [new.evidence, *new.means], given=[seen.samples, *old.means, *levels])
