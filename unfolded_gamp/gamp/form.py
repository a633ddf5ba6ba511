"""The parts that are plugged into a layer."""

from dataclasses import dataclass

from unfolded_gamp.gamp.noise import CheckedNoise, KeptNoise, LearnedNoise
from unfolded_gamp.gamp.priors.base import Prior
from unfolded_gamp.gamp.priors.isotropic import AntennaPrior, JointPrior
from unfolded_gamp.gamp.steps.gamp import GampStep, PooledGampStep


@dataclass(frozen=True)
class Form:
    name: str
    step: GampStep
    prior: Prior
    noise: KeptNoise


PAPER = Form("paper", GampStep(), AntennaPrior(), LearnedNoise())
POOLED = Form("pooled", PooledGampStep(), JointPrior(), CheckedNoise())
FORMS = {form.name: form for form in (PAPER, POOLED)}
