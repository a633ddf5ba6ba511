"""The released names of the bfloat16 products."""

from unfolded_gamp.layout.precision import Bfloat16Matrices, uses_bfloat16

MixedMatrices, mixes = Bfloat16Matrices, uses_bfloat16
