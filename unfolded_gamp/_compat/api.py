"""``api`` as one module."""

from unfolded_gamp.api.detection import Result, detect, predict, record, simulate
