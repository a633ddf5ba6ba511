"""What a training step needs, so that one too large is refused before it starts."""

from unfolded_gamp.detectors.trained import TrainedStack
from unfolded_gamp.detectors.unfolded import UnfoldedDetector
from unfolded_gamp.gamp.ep_layer import EpLayer
from unfolded_gamp.gamp.layer import CavityLayer, Layer
from unfolded_gamp.gamp.steps.ep import EpStep, cavity_pays
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.training.outputs import SCORED_STEPS

# Real numbers that autograd keeps of a layer, per link and frame: once, and again for each antenna.
_PER_LINK, _PER_ANTENNA, _PER_ANTENNA_WHEN_RECOMPUTING = 22, 12, 6
# Under covariances: for each beam, and for each entry of a link's small inverse.
_PER_BEAM, _PER_RANK_SQUARED = 36, 10
# And of EP's algebra, per frame and entry of the pilots that it treats one by one, or of an AP's L×L covariance.
_PER_PILOT_ENTRY, _PER_COVARIANCE_ENTRY = 9, 10


def step_bytes(detector: UnfoldedDetector, network: Network, seen: Observation, window: Window | None = None) -> int:
    """The peak memory of one forward and backward pass."""
    _, windows, frames, _, antennas, _ = seen.samples.shape
    streaming = window is not None and window.streaming
    stack = detector.stack_for(network, seen, streaming)
    layers = [*stack.gamp_layers[: stack.depth], *stack.ending] if isinstance(stack, TrainedStack) else stack.layers
    if window is not None and streaming:
        frames = SCORED_STEPS * (window.lag + window.step)
    links = sum(block.users.numel() for block in network.blocks)
    per_link, solves = _PER_LINK + _PER_ANTENNA * antennas, 1
    if isinstance(stack, TrainedStack) and (beams := network.blocks[0].beams):
        per_link, solves = _PER_BEAM * antennas + _PER_RANK_SQUARED * (beams.rank + 1) ** 2, antennas
    numbers = [links * per_link + solves * _algebra(layer, network, seen) for layer in layers]
    kept = max(numbers) + len(numbers) * links * antennas * _PER_ANTENNA_WHEN_RECOMPUTING
    return (min(kept, sum(numbers)) if detector.recompute else sum(numbers)) * windows * frames * network.dtype.itemsize


def _algebra(layer: Layer | object, network: Network, seen: Observation) -> int:
    if not isinstance(layer, EpLayer) and not (isinstance(layer, CavityLayer) and cavity_pays(seen)):
        return 0
    step, length, numbers = layer.step if isinstance(layer, EpLayer) else EpStep(), network.pilot_length, 0
    for block in network.blocks:
        aps, links = block.users.shape
        columns = min(step.exact_links(block) or (0 if block.tabulate else links), links)
        numbers += aps * length * (columns * _PER_PILOT_ENTRY + length * _PER_COVARIANCE_ENTRY)
    return numbers if network.white_pilots else 2 * numbers
