"""``api`` as one module."""

from unfolded_gamp.api.detection import Result, detect
from unfolded_gamp.api.simulation import predict, record, simulate
