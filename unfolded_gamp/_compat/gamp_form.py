"""The parts that are plugged into a layer."""

from dataclasses import dataclass

from unfolded_gamp._compat.gamp_prior import Prior
from unfolded_gamp._compat.gamp_steps_gamp import GampStep, PooledGampStep
from unfolded_gamp._compat.model_channel_isotropic import AntennaPrior, JointPrior
from unfolded_gamp.gamp.noise import CheckedNoise, KeptNoise, LearnedNoise


@dataclass(frozen=True)
class Form:
    name: str
    step: GampStep
    prior: Prior
    noise: KeptNoise


PAPER = Form("paper", GampStep(), AntennaPrior(), LearnedNoise())
POOLED = Form("pooled", PooledGampStep(), JointPrior(), CheckedNoise())
FORMS = {form.name: form for form in (PAPER, POOLED)}
