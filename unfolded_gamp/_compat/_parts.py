"""Released forms, steps and priors, as parts of today's layer."""

import copy
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from unfolded_gamp._compat.gamp_damping import Damping
from unfolded_gamp._compat.gamp_prior import AsPrior
from unfolded_gamp._compat.gamp_steps_beamwise import BeamGampStep
from unfolded_gamp._compat.gamp_steps_gamp import PooledGampStep
from unfolded_gamp._compat.model_channel_isotropic import IsotropicPosterior, posterior_weights
from unfolded_gamp.gamp.controls import Control, Controls, scaled
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.output import output_step
from unfolded_gamp.gamp.prior import ChannelPrior
from unfolded_gamp.gamp.steps.base import Step
from unfolded_gamp.gamp.steps.beamwise import BeamGamp
from unfolded_gamp.gamp.steps.gamp import GampMessages, PooledGamp
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation


@dataclass(frozen=True)
class AsStep(PooledGamp):
    """The GAMP step of a form of dc70a85."""

    form: Any

    @property
    def noise(self) -> KeptNoise:
        return self.form.noise

    @property
    def family(self) -> str:
        step = self.form.step
        return (
            BeamGamp.family
            if isinstance(step, BeamGampStep)
            else "pooled"
            if isinstance(step, PooledGampStep)
            else "paper"
        )

    def adapt(self, network: Network, seen: Observation) -> Network:
        return BeamGamp().adapt(network, seen) if self.family == BeamGamp.family else network

    def start(self, block: Block, seen: Observation) -> GampMessages:
        return self.form.step.start(block, seen)

    def extrinsic(self, block: Block, seen: Observation, old: Any, rule: KeptNoise, controls: Controls) -> Any:
        heard, new = self.form.step.hear(block, seen, old, rule, Damping(controls), not any(old.mean.stride()))
        return Extrinsic(*heard), new

    def recall(self, block: Block, seen: Observation, messages: Any) -> Extrinsic:
        return Extrinsic(*self.form.step.recall(block, seen, messages))

    def update(self, block: Block, old: Any, extrinsic: Extrinsic, posterior: Any, controls: Controls) -> Any:
        return self.form.step.absorb(block, old, posterior, Damping(controls))


class _WithAlive(Extrinsic):
    alive: Tensor


@dataclass(frozen=True)
class FormStep(PooledGamp):
    """A form of 4249390, whose methods are the lines of an iteration."""

    form: Any

    @property
    def family(self) -> str:
        return self.form.name

    def _first_variances(self, block: Block, seen: Observation) -> tuple[Tensor, Tensor]:
        return self.form.start(block, seen.alive, block.pilot_length)

    def _average(self, by_sample: Tensor, seen: Observation) -> Tensor:
        return self.form.average(by_sample, seen.alive)

    def extrinsic(self, block: Block, seen: Observation, old: Any, rule: KeptNoise, controls: Controls) -> Any:
        form, prediction, learning = self.form, old.prediction(block), type(rule) is not KeptNoise
        noise = form.noise_before(block, seen, prediction, old) if learning else old.noise
        variance = Damping(controls).variance(old.p_variance, noise, seen, prediction, self._average)
        score, precision = output_step(seen, prediction, variance)
        noise = form.noise_after(noise, score, old.p_variance, seen.alive) if learning else noise
        new = old.damped(controls, score, form.precision(precision, seen.alive), noise)
        return self.recall(block, seen, new), new

    def recall(self, block: Block, seen: Observation, messages: Any) -> Extrinsic:
        variance = self.form.r_variance(block, messages.precision)
        mean = self.form.pseudo_observation(block, messages.anchor, variance, messages.score)
        extrinsic = _WithAlive(mean, variance, self.form.sharing(seen.alive), messages.score)
        extrinsic.alive = seen.alive
        return extrinsic

    def update(self, block: Block, old: Any, extrinsic: Any, posterior: Any, controls: Controls) -> Any:
        slab, doubt, alive = posterior.slab, posterior.uncertainty, extrinsic.alive
        p_variance = self.form.p_variance(block, slab, extrinsic.variance, posterior.weight, doubt, alive)
        cross = self.form.cross_antenna_term(extrinsic.mean, slab, doubt, old.score, alive, controls)
        onsager = scaled(p_variance * old.score + (0 if cross is None else cross), controls.onsager_scale)
        return replace(old, p_variance=p_variance, onsager=onsager, mean=posterior.mean())


@dataclass
class FormPrior(ChannelPrior):
    form: Any

    def likelihood(self, block: Block, extrinsic: Any, scale: Control) -> Any:
        alive = getattr(extrinsic, "alive", extrinsic.antennas)
        return self.form.weigh(block, extrinsic.mean, extrinsic.variance, alive, scale)

    def posterior(self, extrinsic: Extrinsic, slab: Any, log_odds: Tensor, scale: Control) -> Any:
        weight, doubt = posterior_weights(slab, log_odds)
        return IsotropicPosterior(extrinsic, slab, weight, scaled(doubt, scale))


def as_step(form: Any, current: Step | None = None) -> Step:
    """Serial and EP layers took only the prior and the rule for the noise from their form."""
    if current is None or not (current.ranked or current.fuses_first):
        return FormStep(form) if hasattr(form, "pseudo_observation") else AsStep(form)
    step = copy.copy(current)
    object.__setattr__(step, "noise", form.noise)
    return step


def as_prior(form: Any) -> ChannelPrior:
    if hasattr(form, "pseudo_observation"):
        return FormPrior(form)
    return form.prior if isinstance(form.prior, ChannelPrior) else AsPrior(form.prior)
