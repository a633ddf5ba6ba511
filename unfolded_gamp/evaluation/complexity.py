"""Complex multiplications and trained parameters: the paper's table (Section IV-F), and those of a receiver that ran.

As in the paper, a real multiplication counts as a quarter, and what is formed once for a deployment is free. Work that
is linear in the links or the samples is the paper's for all detectors with layers. U is the APs, N the users, L the
symbols, M the antennas and E the links, or the columns where drift or delays give a link several.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.detectors.amp import SiAmpDetector, VampDetector
from unfolded_gamp.detectors.analytic import CsMmvGampDetector
from unfolded_gamp.detectors.baselines.base import Baseline
from unfolded_gamp.detectors.covariance import CovarianceDetector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.loop import Plan
from unfolded_gamp.detectors.plain import problem_of
from unfolded_gamp.detectors.stacks import Stack, is_hand_set
from unfolded_gamp.detectors.table import GAMP, PAPER
from unfolded_gamp.detectors.unfolded import UnfoldedDetector
from unfolded_gamp.evaluation.oracle import Oracle
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.iteration import Layer
from unfolded_gamp.gamp.steps.beamwise import BeamEp, BeamGamp
from unfolded_gamp.gamp.steps.ep import PooledEp
from unfolded_gamp.gamp.steps.gamp import PaperGamp
from unfolded_gamp.gamp.steps.whitening import span_pays
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.parts import is_built_in
from unfolded_gamp.receiver.receiver import ROUNDS, Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.simulator import Draw

# A detector that runs until it settles takes about this many layers, whose mean stands for an iteration.
_USUAL_LAYERS = 10
# Of an n×n inverse, in n³: Cholesky's factor, its inverse, and their product.
_INVERSE = 1 / 6 + 1 / 2 + 1


class _Cost(NamedTuple):
    """For each decided frame. None is not counted."""

    per_iteration: float | None = None
    beside_iterations: float | None = None


def operation_counts(deployment: Deployment, window: Window) -> dict[str, float]:
    """Complex multiplications per iteration and decided frame, by the paper's formulas.

    The paper counts the two AMP baselines without user-centric coverage, which ours do use.
    """
    users, aps = deployment.n_users, deployment.n_aps
    length, antennas = deployment.pilot_length, deployment.antennas
    virtual_aps = aps * antennas
    users_per_ap, aps_per_user = len(deployment.links) / aps, len(deployment.links) / users
    amp = (2 * length * users + (length + users) * virtual_aps + 7 / 4 * users + length) * virtual_aps
    gamp = (2 * length * users_per_ap + 17 / 4 * length + 27 / 4 * users_per_ap) * virtual_aps
    return {
        "vamp": amp + 25 / 4 * users,
        "si_amp": amp + 29 / 4 * users,
        "cs_mmv_gamp": gamp + (aps_per_user / 2 + 1) * users,
        "analytic": window.size / window.step * (gamp + (aps_per_user + 67 / 4) * users),
    }


@torch.no_grad()
def complexity_of(receiver: Receiver, network: Network, draw: Draw) -> dict[str, float | int | None]:
    """What the ``receiver`` spends on this network. No detector is run.

    Returns:
        ``per_iteration``, the complex multiplications of an iteration for each decided frame, with the overlap of
        windows; ``beside_iterations``, those that come once; and ``trained_parameters``, the real numbers that were
        trained and are used here. The first two are None for a user's own detector or part, and under a traffic model
        with weights. Iterations of the fallback to EP count as the detector's own.
    """
    detector = receiver.detector
    local = receiver.fronthaul.detection_network(detector.adapt(network))
    seen = receiver.fronthaul.observe(local, draw.received[:1, :1])
    antennas = draw.received.shape[-1]
    cost = _Cost()
    weights: list[Tensor] = list(detector.parameters())
    if isinstance(detector, LayeredDetector):
        cost, weights = _of_layers(receiver, detector, local, seen)
    elif isinstance(detector, Baseline):
        problem = problem_of(local, seen, f"detector={detector.name}")
        count = detector.multiplications(replace(problem, received=problem.received[0]))
        cost = _Cost() if count is None else _Cost(float(count), 0.0)
    elif type(detector) in (VampDetector, SiAmpDetector):
        cost = _Cost(_vector_amp(local, antennas, side_information=detector.sequential), 0.0)
    elif type(detector) is CovarianceDetector:
        cost = _covariance(local, antennas)
    elif type(detector) is Oracle:
        cost = _oracle(network, seen, draw)
    if receiver.traffic is not None and (traffic_weights := list(receiver.traffic.parameters())):
        cost, weights = _Cost(), weights + traffic_weights
    return cost._asdict() | {"trained_parameters": _real_numbers(weights)}


def _real_numbers(weights: Iterable[Tensor]) -> int:
    return sum(values.numel() * (2 if values.is_complex() else 1) for values in weights)


def _vector_amp(network: Network, antennas: int, *, side_information: bool) -> float:
    """The paper's formula, with E links for its N·U, and an Onsager matrix for each AP, not one for all antennas."""
    links, samples = network.n_links, len(network.aps) * network.pilot_length
    by_antenna = 2 * network.pilot_length * links + (samples + links) * antennas + 7 / 4 * links + samples
    return by_antenna * antennas + (29 if side_information else 25) / 4 * network.n_users


def _covariance(network: Network, antennas: int) -> _Cost:
    """As published, a sweep takes Σ⁻¹·a, Yᴴ·Σ⁻¹·a and a rank-one update for every link. Ours groups the updates.

    The estimates are γ·g·aᴴ·Σ⁻¹·Y.
    """
    links, length = network.n_links, network.pilot_length
    estimates = (len(network.aps) * length + links) * length * antennas
    return _Cost(float(links * length * (2 * length + antennas + 1)), float(estimates))


def _oracle(network: Network, seen: Observation, draw: Draw) -> _Cost:
    """One linear estimate at the ``draw``'s mean load. None where it takes other channels, or several rounds."""
    impaired = not {"impulse_rate", "clip_level", "channel_memory"}.isdisjoint(network.deployment().departures)
    if impaired or network.columns is not None or network.directional or seen.lower is not None:
        return _Cost()
    length, antennas = draw.received.shape[-2:]
    active = draw.activity.sum(-1).double().mean().item()
    by_ap = length**2 * (active / 2 + 2 / 3 * length + 2 * antennas) + length * active * antennas
    return _Cost(len(network.aps) * by_ap, 0.0)


def _of_layers(
    receiver: Receiver, detector: LayeredDetector, network: Network, seen: Observation
) -> tuple[_Cost, list[Tensor]]:
    """The cost, and the trained weights."""
    window, antennas = receiver.window, seen.samples.shape[4]
    stack = detector.stack_for(network, seen, receiver.streams)
    if receiver.streams:
        depths = [0] * (window.lag + window.step)
        plan = detector.stream_plan(network, seen, depths, window.step, receiver.stream_iterations, fixed=False)
    else:
        plan = detector.plan(network, seen)
    depth = plan.budget or min(len(stack.layers), plan.most if stack.recipe.trainable else _USUAL_LAYERS)
    layers = [plan.layer(index) for index in range(depth)]
    controls = {id(layer.values) for each in detector.stacks.values() for layer in each.trained_layers}
    others = [values for values in detector.parameters() if id(values) not in controls]
    weights = [*others, *_trained_controls(detector, stack, plan)]
    parts = [part for layer, _ in (*layers, *plan.ending) for part in (layer.step, layer.prior)]
    if not all(map(is_built_in, (detector, detector.model.output, *parts))):
        return _Cost(), weights

    if isinstance(detector, CsMmvGampDetector):
        refinement = network.n_columns / 2 + network.n_users
    else:
        refinement = network.n_columns + 67 / 4 * network.n_users

    def costs(run: Sequence[tuple[Layer, Controls]]) -> list[float]:
        blocks = plan.network.blocks
        return [refinement + sum(_layer(*each, block, antennas) for block in blocks) for each in run]

    # An ending starts from GAMP's r̂, which takes one more product with the pilots.
    ending = sum(costs(plan.ending)) + network.pilot_length * network.n_columns * antennas if plan.ending else 0.0
    frames = _frames_for_each_decided(receiver)
    return _Cost(frames * fmean(costs(layers)), frames * ending), weights


def _frames_for_each_decided(receiver: Receiver) -> float:
    """With a traffic model, all passes count as taking as many iterations as the last."""
    window = receiver.window
    if receiver.streams:
        return (window.lag + window.step) / window.step
    overlap = window.size / window.step
    if receiver.uses_all_frames:
        return ROUNDS + (1.0 if window == Window() else overlap)
    return overlap


def _trained_controls(detector: LayeredDetector, stack: Stack, plan: Plan) -> list[Tensor]:
    """Those of the layers that the checkpoint holds, and of the ending if that runs."""
    if not stack.trained:
        return []
    held = [layer.values for layer in stack.layers[: stack.own_depth if stack.saved else None]][: plan.most]
    if type(detector) is UnfoldedDetector:
        # Its own recipe is for the layers that a stream adds. Untrained, it has another's controls.
        rows = [values.tolist() for values in held]
        if any(is_hand_set(recipe, rows, [each for _, each in recipe.ending]) for recipe in (PAPER, GAMP)):
            return []
    return held + [layer.values for layer, _ in plan.ending if layer.values is not None]


def _layer(layer: Layer, controls: Controls, block: Block, antennas: int) -> float:
    """On one frame of one block's APs, without their padding."""
    step, length = layer.step, block.pilot_length
    total = 0.0
    for _, _, span in step.visits(block):
        for count in block.counts:
            links = len(range(count)[span])
            total += (2 * length * links + 17 / 4 * length + 27 / 4 * links) * antennas
            if isinstance(step, PooledEp):
                total += _whitening(step, block, links=links, antennas=antennas)
            if isinstance(step, BeamEp | BeamGamp):
                total += _in_beams(step, block, links=links, antennas=antennas)
            elif not isinstance(step, PooledEp | PaperGamp) and antennas > 1 and controls.uses("cross_antenna"):
                total += (links + length) * antennas**2
    return total


def _whitening(step: PooledEp, block: Block, *, links: int, antennas: int) -> float:
    """Σ, its inverse, Σ⁻¹·residual and every aᴴ·Σ⁻¹·a at one AP, by the route that `whitening.solve_lmmse` takes."""
    size, exact = block.pilot_length, step.exact_links(block)
    systems = antennas if isinstance(step, BeamEp) else 1
    columns, projections = float(links), 0
    if exact is not None and exact < block.users.shape[1]:
        columns = min(links, exact)
    elif span_pays(block):
        size, projections = links, 2 * block.pilot_length * links * antennas
    elif block.tabulate:
        columns = links / 2
    return systems * size**2 * (columns + _INVERSE * size) + size**2 * antennas + projections


def _in_beams(step: BeamEp | BeamGamp, block: Block, *, links: int, antennas: int) -> float:
    """At one AP: turning messages between antennas and beams, and the denoiser for a covariance of low rank."""
    assert block.beams is not None
    length, rank = block.pilot_length, block.beams.rank
    turned = length + 3 * links if isinstance(step, BeamEp) else 4 * length + 2 * links
    return turned * antennas**2 + links * rank * (antennas * (2 + rank / 2) + 2 / 3 * rank**2)
