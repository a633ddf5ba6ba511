"""What a training step needs, so that one too large is refused before it starts."""

from unfolded_gamp.detectors.unfolded import UnfoldedDetector
from unfolded_gamp.gamp.network import Network
from unfolded_gamp.gamp.observation import Observation
from unfolded_gamp.gamp.steps.ep import cavity_pays

# Real numbers that autograd keeps of a GAMP layer, per link, frame and antenna.
_GAMP_NUMBERS, _GAMP_NUMBERS_WHEN_RECOMPUTING = 30, 6
# And of a leave-one-out layer, per frame and entry of an AP's pilot matrix or of its L×L covariance.
_NUMBERS_PER_PILOT_ENTRY, _NUMBERS_PER_COVARIANCE_ENTRY = 9, 8


def step_bytes(detector: UnfoldedDetector, network: Network, seen: Observation) -> int:
    """The peak memory of one forward and backward pass."""
    aps, windows, frames, _, antennas, length = seen.samples.shape
    links = sum(block.users.numel() for block in network.blocks)
    per_layer = _GAMP_NUMBERS_WHEN_RECOMPUTING if detector.recompute else _GAMP_NUMBERS
    numbers = links * antennas * per_layer * detector.iterations
    if detector.cavity and cavity_pays(seen):
        numbers += length * (links * _NUMBERS_PER_PILOT_ENTRY + aps * length * _NUMBERS_PER_COVARIANCE_ENTRY)
    return numbers * windows * frames * network.dtype.itemsize
