"""What training and validation score of a detector: each layer's decisions in a window, or a stream's."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection, Progress
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.loop import Plan, run
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.iteration import Layer
from unfolded_gamp.gamp.messages import State
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.receiver.fronthaul import CentralUnit, Fronthaul
from unfolded_gamp.receiver.streaming import StreamingDetector
from unfolded_gamp.receiver.windows import Window

# A stream is scored on its last steps, after these many without gradients have given it a past.
SCORED_STEPS, _LEAD_IN_STEPS = 2, 1


class Outputs(NamedTuple):
    """Results for some ``frames`` of a draw, of which the ``targets`` would be decided.

    Attributes:
        margins: LLR minus threshold, [B, frames, N], by layer. The last is the detector's result.
        estimates: [B, frames, E, M].
    """

    margins: list[Tensor]
    estimates: Tensor
    frames: slice
    targets: slice


class _LayerByLayer(Plan):
    """No gradient passes from a layer to the one before it."""

    def apply(self, layer: Layer, controls: Controls, seen: Observation, state: State) -> State:
        blocks = tuple(block.map(Tensor.detach) for block in state.blocks)
        detached = replace(state, blocks=blocks, evidence=state.evidence.detach(), llr=state.llr.detach())
        return super().apply(layer, controls, seen, detached)


def frames_needed(window: Window) -> int:
    steps = math.ceil(window.lag / window.step) + _LEAD_IN_STEPS + SCORED_STEPS
    return steps * window.step if window.streaming else window.size


def run_layers(
    detector: LayeredDetector,
    network: Network,
    received: Tensor,
    window: Window,
    fronthaul: Fronthaul,
    layerwise: bool = False,
) -> Outputs:
    """A trained stack runs its trained layers and no more. ``received`` is [B, `frames_needed`, U, L, M].

    With ``layerwise``, a window's margins have gradients only for the layer that gave them.
    """
    network = detector.adapt(network)
    if window.streaming:
        return _stream(detector, network, received, window, fronthaul)
    antennas = received.shape[-1]
    margins = []

    def keep(progress: Progress) -> None:
        llr = progress.llr
        if fronthaul.scheme == "df":
            llr = CentralUnit(fronthaul, network, antennas).combine(llr, progress.evidence)[0]
        margins.append(llr - progress.threshold)

    local = fronthaul.detection_network(network)
    seen = fronthaul.observe(local, received)
    plan = detector.plan(local, seen, fixed=not detector.tolerance)
    if layerwise:
        plan = _LayerByLayer(**vars(plan))
    found = run(plan, seen, observer=None if detector.tolerance else keep)
    if not margins or plan.ending:
        found = CentralUnit(fronthaul, network, antennas).decide(found)
        margins.append(found.llr - found.threshold)
    return Outputs(margins, found.estimates, frames=slice(None), targets=window.targets)


def _stream(
    detector: LayeredDetector, network: Network, received: Tensor, window: Window, fronthaul: Fronthaul
) -> Outputs:
    depth = detector.iterations if detector.name == "analytic" and not detector.tolerance else None
    stream = StreamingDetector(
        detector,
        network,
        lag=window.lag,
        step=window.step,
        iterations=depth,
        fronthaul=fronthaul,
        check_fit=False,
        traffic="markov",
    )
    first = received.shape[1] - SCORED_STEPS * window.step
    results = []
    for number, frame in enumerate(received.unbind(1)):
        stream.differentiable = number >= first and torch.is_grad_enabled()
        decided = stream.push(frame)
        if decided is not None and number >= first:
            results.append(decided)
    found = Detection.in_sequence(results)
    frames = slice(first - window.lag, received.shape[1] - window.lag)
    return Outputs([found.llr - found.threshold], found.estimates, frames=frames, targets=slice(None))
