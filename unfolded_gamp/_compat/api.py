"""``api`` as one module."""

from unfolded_gamp.api.detection import detect
from unfolded_gamp.api.result import Result
from unfolded_gamp.api.simulation import predict, record, simulate
