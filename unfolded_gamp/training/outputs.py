"""What training and validation score of a detector: each layer's decisions in a window, or a stream's."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection, Detector, Progress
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
# A detector that stops when it has settled is trained on so many layers. With untrained weights it might never settle.
MOST_UNROLLED = 16


class Outputs(NamedTuple):
    """Results for some ``frames`` of a draw, of which the ``targets`` would be decided.

    Attributes:
        margins: LLR minus threshold, [B, frames, N], by layer. The last is the detector's result.
        estimates: [B, frames, E, M].
        earlier_estimates: those of the layers before the last, if `Extent.estimates` asks for them.
    """

    margins: list[Tensor]
    estimates: Tensor
    frames: slice
    targets: slice
    earlier_estimates: Sequence[Tensor] = ()


class Extent(NamedTuple):
    """How much of a window's layers is wanted.

    Attributes:
        depth: only so many run, counting the ending's. None is all.
        estimates: those of every layer are kept.
    """

    depth: int | None = None
    estimates: bool = False


_WHOLE = Extent()


class _LayerByLayer(Plan):
    """No gradient passes from a layer to the one before it."""

    def apply(self, layer: Layer, controls: Controls, seen: Observation, state: State) -> State:
        blocks = tuple(block.map(Tensor.detach) for block in state.blocks)
        detached = replace(state, blocks=blocks, evidence=state.evidence.detach(), llr=state.llr.detach())
        return super().apply(layer, controls, seen, detached)


def frames_needed(window: Window) -> int:
    steps = math.ceil(window.lag / window.step) + _LEAD_IN_STEPS + SCORED_STEPS
    return steps * window.step if window.streaming else window.size


def shows_its_layers(detector: Detector) -> TypeGuard[LayeredDetector]:
    """Whether a window's result is that of our loop. A subclass with its own ``forward`` is called like any other."""
    return isinstance(detector, LayeredDetector) and type(detector).forward is LayeredDetector.forward


def unrolled(detector: LayeredDetector, network: Network, seen: Observation, depth: int | None = None) -> Plan:
    """The plan of a training step, in which every window gets the same layers. ``depth`` is that of `Extent`."""
    plan = detector.plan(network, seen, fixed=True)
    if detector.tolerance:
        plan = replace(plan, most=min(plan.most, MOST_UNROLLED), going=lambda *_: None)
    if depth is not None:
        plan = replace(plan, most=min(plan.most, depth), ending=plan.ending[: max(depth - plan.most, 0)])
    return plan


def count_layers(detector: Detector, network: Network, seen: Observation) -> int:
    """Those of a training step, with the ending."""
    assert isinstance(detector, LayeredDetector)
    plan = unrolled(detector, network, seen)
    return plan.most + len(plan.ending)


def run_layers(
    detector: Detector,
    network: Network,
    received: Tensor,
    window: Window,
    fronthaul: Fronthaul,
    layerwise: bool = False,
    extent: Extent = _WHOLE,
) -> Outputs:
    """A trained stack runs its trained layers and no more. ``received`` is [B, `frames_needed`, U, L, M].

    With ``layerwise``, a window's margins have gradients only for the layer that gave them. A detector that shows no
    layers counts as one.
    """
    network = detector.adapt(network)
    if window.streaming:
        assert isinstance(detector, LayeredDetector)
        return _stream(detector, network, received, window, fronthaul)
    antennas, local = received.shape[-1], fronthaul.detection_network(network)
    seen = fronthaul.observe(local, received)
    margins: list[Tensor] = []
    estimates: list[Tensor] = []

    def keep(progress: Progress) -> None:
        llr = progress.llr
        if fronthaul.scheme == "df":
            llr = CentralUnit(fronthaul, network, antennas).combine(llr, progress.evidence)[0]
        margins.append(llr - progress.threshold)
        if extent.estimates:
            estimates.append(_estimates_of(plan.network, progress.means))

    ends_with_a_layer = False
    if not shows_its_layers(detector):
        found = detector(local, seen)
    elif detector.tolerance and not torch.is_grad_enabled():
        found = run(detector.plan(local, seen), seen)
    else:
        plan = unrolled(detector, local, seen, extent.depth)
        found = run(_LayerByLayer(**vars(plan)) if layerwise else plan, seen, observer=keep)
        ends_with_a_layer = not plan.ending
    if not ends_with_a_layer:
        found = CentralUnit(fronthaul, network, antennas).decide(found)
        margins.append(found.llr - found.threshold)
    earlier = estimates[: len(margins) - 1]
    return Outputs(margins, found.estimates, frames=slice(None), targets=window.targets, earlier_estimates=earlier)


def _estimates_of(network: Network, means: Sequence[Tensor]) -> Tensor:
    if network.columns is None:
        return network.estimates(means)
    return network.columns.at_middle(network.coefficients(means), network.n_links)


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
