"""The one loop: it runs layers and stops them, for windows, streams and training."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from unfolded_gamp.detectors.base import Detection, Observer, Progress
from unfolded_gamp.detectors.exporting import is_exporting
from unfolded_gamp.detectors.stopping import expected_errors
from unfolded_gamp.errors import InputError
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.iteration import Layer
from unfolded_gamp.gamp.messages import State
from unfolded_gamp.gamp.refinement import refine
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation


@dataclass(frozen=True)
class Plan:
    """What the loop runs, in stages: layers until they stop, an ending, and a fallback.

    Attributes:
        network: laid out as the layers need it.
        layer: the layer and its controls, by index.
        most: the most layers that a window gets.
        going: from the states before and after an iteration, the windows that go on; None for all.
        converged: [B] bool, from the samples and the last two states.
        ending: layers that results pass through. A stream goes on from the state before them.
        fallback: the plan that starts again on the samples of windows that have not converged.
        recompute: keep only each layer's state for the backward pass, and compute the rest again.
        budget: the layers that a stream's step gets before it may stop. None is ``most``.
    """

    network: Network
    layer: Callable[[int], tuple[Layer, Controls]]
    most: int
    going: Callable[[State, State], Tensor | None]
    converged: Callable[[Observation, State, State], Tensor]
    ending: Sequence[tuple[Layer, Controls]] = ()
    fallback: Callable[[Observation], "Plan"] | None = None
    recompute: bool = False
    budget: int | None = None

    def start(self, seen: Observation, prior: Tensor | None = None, correction: Tensor | None = None) -> State:
        return self.corrected(self.layer(0)[0].start(self.network, seen, prior), correction)

    def corrected(self, state: State, correction: Tensor | None) -> State:
        """With a traffic model's `State.correction`, if there is one."""
        if correction is None:
            return state
        return replace(state, correction=correction, llr=refine(self.network, state.evidence, state.prior, correction))

    def apply(self, layer: Layer, controls: Controls, seen: Observation, state: State) -> State:
        if self.recompute and torch.is_grad_enabled():
            # A tensor among the arguments tells torch which device's random state to restore, for a part's dropout.
            new = checkpoint(lambda _: layer(self.network, seen, state, controls), state.llr, use_reentrant=False)
        else:
            new = layer(self.network, seen, state, controls)
        return replace(new, iterations=state.iterations + 1)


class Stopped(NamedTuple):
    """Each window where it stopped: with its last layer's ``threshold``, [B, T, 1, 1, 1], and [B] for the rest."""

    state: State
    threshold: Tensor
    iterations: Tensor
    converged: Tensor

    def of_windows(self, windows: Tensor) -> "Stopped":
        state = self.state.of_windows(windows)
        return Stopped(state, self.threshold[windows], self.iterations[windows], self.converged[windows])


def iterate(plan: Plan, seen: Observation, state: State, observer: Observer | None = None) -> Stopped:
    """Run the layers from ``state``. A window leaves the batch when it stops."""
    network = plan.network
    running = torch.arange(len(state.llr), device=network.device)
    windows, parts = [], []
    for iteration in range(1, plan.most + 1):
        layer, controls = plan.layer(iteration - 1)
        old, state = state, plan.apply(layer, controls, seen, state)
        if observer is not None:
            llr, evidence = network.by_user(state.llr), network.by_user(state.evidence)
            observer(Progress(iteration, running, llr, controls.threshold, evidence, network.unranked(state.means)))
        going = plan.going(old, state) if iteration < plan.most else None
        if going is not None and is_exporting():
            raise InputError(
                "this detector stops when the data says so, which torch.export cannot hold; fix its depth, as in "
                'ug.make_detector("unfolded", iterations=12)'
            )
        # This is the loop's one wait for the device.
        if iteration < plan.most and (going is None or bool(going.all())):
            continue
        threshold = state.llr.new_zeros(*state.llr.shape[:2], 1, 1, 1) + controls.threshold
        stopped = Stopped(state, threshold, torch.full_like(running, iteration), plan.converged(seen, old, state))
        if going is None or not going.any():
            break
        windows.append(running[~going])
        parts.append(stopped.of_windows(~going))
        state = state.of_windows(going)
        seen = seen.of_windows(going)
        running = running[going]
    if not parts:
        return stopped
    joined = Stopped(
        state=state.joined([part.state for part in parts]),
        threshold=torch.cat([part.threshold for part in (stopped, *parts)]),
        iterations=torch.cat([part.iterations for part in (stopped, *parts)]),
        converged=torch.cat([part.converged for part in (stopped, *parts)]),
    )
    return joined.of_windows(torch.cat([running, *windows]).argsort())


def conclude(plan: Plan, seen: Observation, stopped: Stopped) -> Detection:
    """Run the ending, and read the result."""
    network, state = plan.network, stopped.state
    threshold: Any = stopped.threshold
    for layer, controls in plan.ending:
        state = plan.apply(layer, controls, seen, state)
        threshold = controls.threshold
    return Detection.of_means(
        network,
        state.llr,
        state.evidence,
        network.unranked(state.means),
        threshold=threshold,
        iterations=stopped.iterations,
        converged=stopped.converged,
    )


def run(
    plan: Plan,
    seen: Observation,
    prior: Tensor | None = None,
    observer: Observer | None = None,
    correction: Tensor | None = None,
) -> Detection:
    """All stages, on windows with no past."""
    result = conclude(plan, seen, iterate(plan, seen, plan.start(seen, prior, correction), observer))
    return fall_back(plan, seen, result, prior, correction)


def fall_back(
    plan: Plan, seen: Observation, result: Detection, prior: Tensor | None, correction: Tensor | None = None
) -> Detection:
    """The ``result``, after the plan's fallback has tried the windows that have not converged."""
    if plan.fallback is None or result.converged.all():
        return result
    windows = (~result.converged).nonzero()[:, 0]
    hard = seen.of_windows(windows)
    prior = None if prior is None else prior[windows]
    correction = None if correction is None else correction[windows]
    return better_of(result, windows, run(plan.fallback(hard), hard, prior, correction=correction))


def better_of(result: Detection, windows: Tensor, second: Detection) -> Detection:
    """A ``second`` try at these ``windows`` stands if it settled, or expects fewer errors. All iterations count."""
    surer = expected_errors(second.llr) < expected_errors(result.llr[windows])
    better = second.converged | (~second.diverged & (surer | result.diverged[windows]))
    order = torch.arange(len(result.llr), device=windows.device)
    order[windows[better]] = len(order) + better.nonzero()[:, 0]
    iterations = result.iterations.index_add(0, windows, second.iterations)
    return replace(Detection.join([result, second]).of_windows(order), iterations=iterations)
