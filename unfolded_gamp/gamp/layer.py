"""One iteration of Algorithm 1. Shapes follow `gamp.block`."""

import torch
from torch import Tensor, nn

from unfolded_gamp.gamp.block import Block
from unfolded_gamp.gamp.controls import HIGHEST, LOWEST, Controls
from unfolded_gamp.gamp.denoiser import posterior_weights
from unfolded_gamp.gamp.forms import Form
from unfolded_gamp.gamp.network import Network
from unfolded_gamp.gamp.observation import Observation
from unfolded_gamp.gamp.output import output_step, residual_power
from unfolded_gamp.gamp.refinement import refine_activity, steady_prior
from unfolded_gamp.gamp.state import BlockState, State

# Previous evidence is blended in only up to here, or one wrong 10⁶ would take twenty iterations to fade.
_BLENDED_EVIDENCE = 30.0
# The measured residual power is kept above this share of the noise variance.
_LEAST_RESIDUAL = 0.25


def initial_state(network: Network, seen: Observation, form: Form, prior: Tensor | None = None) -> State:
    """The Initialize step: x̂ = 0, ν^x = p_a·g, no evidence, ŝ = 0. ``prior`` is [B, N] log-odds."""
    _, windows, frames, _, antennas, length = seen.samples.shape
    blocks = []
    for block in network.blocks:
        own = seen.of_aps(block.rows)
        p_variance, noise = form.start(block, own.alive, length)
        zero, n_links = own.samples.new_zeros(()), block.users.shape[1]
        mean = zero.expand(len(block.counts), windows, frames, 2, antennas, n_links)
        evidence = zero.expand(*noise.shape[:-1], n_links)
        score = zero.expand_as(own.samples)
        precision = (p_variance + noise).reciprocal()
        blocks.append(BlockState(mean, mean, evidence, score, precision, p_variance, score, noise))
    if prior is None:
        prior = steady_prior(network.chain, windows, network.n_users)
    evidence = prior.new_zeros(windows, frames, network.n_users)
    return State(tuple(blocks), prior, evidence, refine_activity(evidence, network.chain, prior), initial=True)


class GampLayer(nn.Module):
    """One iteration: GAMP at every AP (Lines 7-19), then activity refinement (Lines 1-6).

    Refinement closes the layer instead of opening it. It is the same computation, since the next iteration
    starts from it, and every layer's output is then a complete posterior (Line 20).

    Args:
        form: how variances are kept.
        controls: this layer's damping, thresholds and scales, or their starting values.
        learn_noise: Line 19, or the pooled form's counterpart, on or off. It is always off behind a quantiser.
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
        controls = self._fixed if self.values is None else Controls(*self.values.to(dtype).unbind())
        return controls._replace(damping=1.0, evidence_damping=1.0) if self.first else controls

    @torch.no_grad()
    def keep_in_range(self) -> None:
        """Project trained controls back into their ranges."""
        if self.values is not None:
            self.values.clamp_(self.values.new_tensor(LOWEST), self.values.new_tensor(HIGHEST))

    def forward(self, network: Network, seen: Observation, state: State, controls: Controls | None = None) -> State:
        if controls is None:
            controls = self.controls(network.dtype)
        llr = state.llr
        if controls.uses("llr_offset"):
            llr = (llr[..., None, None] - controls.llr_offset)[..., 0, 0]
        blocks = tuple(
            self._estimate_channels(block, seen.of_aps(block.rows), old, llr, controls, state.initial)
            for block, old in zip(network.blocks, state.blocks, strict=True)
        )
        evidence = network.fuse((block.evidence for block in blocks), *state.llr.shape[:2])
        return State(blocks, state.prior, evidence, refine_activity(evidence, network.chain, state.prior))

    def _estimate_channels(
        self, block: Block, seen: Observation, old: BlockState, llr: Tensor, controls: Controls, initial: bool
    ) -> BlockState:
        form, alive = self.form, seen.alive
        prediction = old.onsager if initial else block.project(old.mean) - old.onsager  # Line 9; zero at first
        noise, learning = old.noise, self.learn_noise and not seen.compressed
        if learning:
            noise = form.noise_before(block, seen, prediction, old)
        variance = self._residual_variance(seen, prediction, old.p_variance, noise, controls)
        score, precision = output_step(seen, prediction, variance)  # Lines 10-13
        precision, anchor = form.precision(precision, alive), old.mean
        if learning:
            noise = form.noise_after(noise, score, old.p_variance, alive)  # Line 19
        if controls.uses("damping"):
            score = old.score.lerp(score, controls.damping)
            precision = old.precision.lerp(precision, controls.damping)
            anchor = old.anchor.lerp(anchor, controls.damping)

        r_variance = form.r_variance(block, precision)  # Line 14
        pseudo = form.pseudo_observation(block, anchor, r_variance, score)  # Line 15
        slab = form.weigh(block, pseudo, r_variance, alive, controls.llr_scale)  # Line 18
        evidence = slab.evidence
        # Line 7 is the previous posterior without this link's own previous evidence.
        weight, doubt = posterior_weights(slab, (evidence - old.evidence).add_(block.gather(llr)))
        if controls.uses("llr_scale"):
            doubt = doubt.mul_(controls.llr_scale)  # keeps ν^x/ν^r the denoiser's true derivative
        p_variance = form.p_variance(block, slab, r_variance, weight, doubt, alive)  # Lines 16 and 8

        onsager = p_variance * score
        if (cross := form.cross_antenna_term(pseudo, slab, doubt, score, alive, controls)) is not None:
            onsager = onsager + cross
        if controls.uses("onsager_scale"):
            onsager = onsager * controls.onsager_scale
        if controls.uses("evidence_damping"):
            evidence = old.evidence.clamp(max=_BLENDED_EVIDENCE).lerp_(evidence, controls.evidence_damping)
        mean = pseudo * weight if torch.is_grad_enabled() else pseudo.mul_(weight)  # Line 17
        return BlockState(mean, anchor, evidence, score, precision, p_variance, onsager, noise)

    def _residual_variance(
        self, seen: Observation, prediction: Tensor, p_variance: Tensor, noise: Tensor, controls: Controls
    ) -> Tensor:
        """The variance of y - p̂: the model's ν^p + σ², moved towards what is measured."""
        if seen.distortion is not None:
            noise = noise + seen.distortion
        variance = p_variance + noise
        if controls.uses("residual_weight") or controls.uses("residual_floor"):
            measured = self.form.average(residual_power(seen, prediction, variance), seen.alive)
            ratio = torch.maximum(measured, _LEAST_RESIDUAL * noise) / self.form.average(variance, seen.alive)
            variance = variance * torch.maximum(ratio**controls.residual_weight, controls.residual_floor * ratio)
        return variance * controls.variance_scale if controls.uses("variance_scale") else variance
