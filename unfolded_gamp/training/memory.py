"""What a training step needs, so that one too large is refused before it starts."""

from copy import copy
from typing import Any

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.baselines.tied import TiedBaseline
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.training.draws import DrawSource
from unfolded_gamp.training.outputs import SCORED_STEPS, unrolled

# Real numbers that autograd keeps of a layer, per link and frame: once, and again for each antenna.
_PER_LINK, _PER_ANTENNA, _PER_ANTENNA_WHEN_RECOMPUTING = 22, 12, 6
# Under covariances: for each beam, and for each entry of a link's small inverse.
_PER_BEAM, _PER_RANK_SQUARED = 36, 10
# And of EP's algebra, per frame and entry of the pilots that it treats one by one, or of an AP's L×L covariance.
_PER_PILOT_ENTRY, _PER_COVARIANCE_ENTRY = 9, 10


def require_room_for_draws(source: DrawSource, windows: int, setting: str) -> None:
    """Refuse so many ``windows`` before they are drawn, if even one layer's numbers for them cannot fit."""
    deployment, network, _ = copy(source).draw("validation", 0, range(1))
    needed = windows * network.window_bytes(source.frames, deployment.antennas, worst=False)
    require_memory(needed, f"{setting}={windows:,}", network.device)


def step_bytes(detector: Detector, network: Network, seen: Observation, window: Window | None = None) -> int:
    """The peak memory of one forward and backward pass, apart from what a user's own parts keep."""
    _, windows, frames, _, antennas, _ = seen.samples.shape
    if isinstance(detector, TiedBaseline):
        pairs = network.n_users * network.n_aps
        kept = detector.iterations * pairs * (_PER_LINK + _PER_ANTENNA * antennas)
        return kept * windows * frames * network.dtype.itemsize
    if not isinstance(detector, LayeredDetector):
        return 0
    plan = unrolled(detector, network, seen)
    if window is not None and window.streaming:
        depths = [0] * (window.lag + window.step)
        plan = detector.stream_plan(network, seen, depths, window.step, iterations=None, fixed=True)
        frames = SCORED_STEPS * (window.lag + window.step)
    layers = [plan.layer(index) for index in range(plan.most)]
    steps = [layer.step for layer, _ in (*layers, *plan.ending)]
    links = sum(block.users.numel() for block in network.blocks)
    beams = network.blocks[0].beams if detector.uses_covariances else None
    if beams:
        per_link = _PER_BEAM * antennas + _PER_RANK_SQUARED * (beams.rank + 1) ** 2
        solves = antennas
    else:
        per_link = _PER_LINK + _PER_ANTENNA * antennas
        solves = 1
    numbers = [links * per_link + solves * _algebra(step, network) for step in steps]
    kept = sum(numbers)
    if detector.recompute:
        kept = min(kept, max(numbers) + len(numbers) * links * antennas * _PER_ANTENNA_WHEN_RECOMPUTING)
    return kept * windows * frames * network.dtype.itemsize


def _algebra(step: Any, network: Network) -> int:
    if not hasattr(step, "exact_links") or not step.fuses_first:
        return 0
    length = network.pilot_length
    numbers = 0
    for block in network.blocks:
        aps, links = block.users.shape
        columns = min(step.exact_links(block) or (0 if block.tabulate else links), links)
        numbers += aps * length * (columns * _PER_PILOT_ENTRY + length * _PER_COVARIANCE_ENTRY)
    return numbers if network.white_pilots else 2 * numbers
