"""One iteration of expectation propagation. Shapes follow `layout.block`."""

from dataclasses import replace

from unfolded_gamp._compat.gamp_damping import Damping
from unfolded_gamp._compat.gamp_form import POOLED, Form
from unfolded_gamp._compat.gamp_layer import Layer
from unfolded_gamp._compat.gamp_state import State
from unfolded_gamp._compat.gamp_steps_ep import EpStep, SiteState
from unfolded_gamp._compat.gamp_steps_tiers import Sweep, TierState
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.refinement import refine_activity
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

EXACT = EpStep()


class EpLayer(Layer):
    """Every AP hears and weighs, the evidence is fused and refined over time, and only then do the APs denoise.

    A step is dear, so the denoiser gets the newest evidence of all APs and frames. ``form`` gives the prior and the
    rule for the noise; the other arguments are those of `Layer`.
    """

    def __init__(self, controls: Controls, step: EpStep = EXACT, form: Form = POOLED, **options: bool) -> None:
        super().__init__(form, controls, **options)
        self.step = step

    def start_block(self, block: Block, seen: Observation) -> SiteState:
        return self.step.start(block, seen)

    def forward(self, network: Network, seen: Observation, state: State, controls: Controls | None = None) -> State:
        damping, rule = Damping(controls or self.controls(network.dtype)), self.noise_rule(seen)
        step, prior, scale = self.step, self.form.prior, damping.controls.llr_scale
        parts = []
        for block, old in zip(network.blocks, state.blocks, strict=True):
            own = seen.of_aps(block.rows)
            old = self._take_over(block, own, old, state) if isinstance(old, TierState) else old
            heard, new = step.hear(block, own, old, rule, damping)
            weighed = prior.weigh(block, heard, scale)  # Line 18
            parts.append((heard, weighed, replace(new, evidence=damping.evidence(old.evidence, weighed.evidence))))
        evidence = network.fuse((new.evidence for *_, new in parts), *state.llr.shape[:2])  # Line 1
        llr = refine_activity(evidence, network.chain, state.prior)  # Lines 2-6 and 20
        shifted = damping.llr(llr)
        blocks = tuple(
            step.absorb(block, new, heard, prior.denoise(heard, weighed, block.gather(shifted), scale), damping)
            for block, (heard, weighed, new) in zip(network.blocks, parts, strict=True)
        )
        return State(blocks, state.prior, evidence, llr)

    def _take_over(self, block: Block, seen: Observation, old: TierState, state: State) -> SiteState:
        """Sites from GAMP's beliefs."""
        prior, cautious = self.form.prior, Damping(Controls(residual_floor=0.9))
        heard = Sweep(block, seen, old, KeptNoise(), cautious).hear(block, old.mean)
        weighed = prior.weigh(block, heard, 1.0)
        posterior = prior.denoise(heard, weighed, block.gather(state.llr) + (weighed.evidence - old.evidence), 1.0)
        return self.step.absorb(block, SiteState.without_sites(old), heard, posterior, cautious)
