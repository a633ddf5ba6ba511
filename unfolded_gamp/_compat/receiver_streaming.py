"""A name that both releases had here."""

from unfolded_gamp.detectors.layered import default_iterations
