"""A released name."""

from unfolded_gamp.io.containers.variables import CellArray as Cell
