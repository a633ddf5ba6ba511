"""``gamp.cavity`` of 4249390."""

from unfolded_gamp.gamp.layer import CavityLayer, cavity_step
from unfolded_gamp.gamp.steps.ep import cavity_pays
