"""The loop around a stack of layers."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfolded_gamp.detectors.base import Detection, Detector, Observer, Progress
from unfolded_gamp.detectors.stopping import SETTLED, estimate_change, unsettled
from unfolded_gamp.errors import require_choice
from unfolded_gamp.gamp.controls import Control, Controls, by_frame
from unfolded_gamp.gamp.form import FORMS
from unfolded_gamp.gamp.layer import GampLayer, Layer
from unfolded_gamp.gamp.state import State
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.layout.precision import PRECISIONS, mixes

# Iterations that a frame of a stream gets over its stay in the window. Several antennas settle more slowly.
_ONE_ANTENNA_BUDGET, _ANTENNAS_BUDGET = 12, 24


def default_iterations(lag: int, step: int, antennas: int, budget: int | None = None) -> int:
    budget = budget or (_ONE_ANTENNA_BUDGET if antennas == 1 else _ANTENNAS_BUDGET)
    return max(budget * step // (lag + step), budget // 3)


class LayerStack(Detector):
    """One `Layer` per iteration, and the loop of Algorithm 1 around them.

    Attributes:
        recompute: keep only each layer's state for the backward pass, and compute the rest again.
        settled_below: a window has converged if `stopping.unsettled` is below this at its last iteration.
        stream_most: a stream's step that has not settled goes on for up to this many iterations in all.
        stacks: other stacks by name, for the networks that this one's layers do not suit.
    """

    recompute = False
    settled_below = SETTLED
    stream_most = 0

    def __init__(
        self,
        iterations: int,
        tolerance: float,
        learn_noise: bool,
        form: str,
        schedule: Sequence[Controls],
        trainable: bool = False,
        precision: str = "full",
    ) -> None:
        super().__init__(iterations, tolerance)
        require_choice("detector.form", form, FORMS)
        require_choice("detector.precision", precision, PRECISIONS)
        self.form, self.learn_noise, self.precision = FORMS[form], learn_noise, precision
        self.layers = nn.ModuleList(
            GampLayer(self.form, controls, learn_noise=learn_noise, first=depth == 0, trainable=trainable)
            for depth, controls in enumerate(schedule)
        )
        self.stacks = nn.ModuleDict()

    @property
    def gamp_layers(self) -> list[Layer]:
        return [layer for layer in self.layers if isinstance(layer, Layer)]

    def named(self, name: str) -> "LayerStack":
        return cast(LayerStack, self.stacks[name])

    def stack_for(self, network: Network, seen: Observation, streaming: bool = False) -> "LayerStack":
        """The stack that runs on these pilots and antennas."""
        return self

    def fallback(self, network: Network, seen: Observation) -> "LayerStack | None":
        """The stack that starts again on windows that have not converged."""
        return None

    def controls_at(self, depth: int, dtype: torch.dtype) -> Controls:
        """The controls for a frame that has had ``depth`` iterations. In a stream that may exceed the stack."""
        return Controls()

    def stream_iterations(self, lag: int, step: int, antennas: int) -> int:
        """A stream's iterations for each step."""
        return default_iterations(lag, step, antennas)

    def stream_layer(self, index: int, depths: Sequence[int], like: Tensor) -> tuple[Layer, Controls]:
        """Iteration ``index`` of a stream's step, on frames that have had ``depths`` iterations."""
        return self.gamp_layers[0], by_frame([self.controls_at(depth, like.dtype) for depth in depths], like)

    def change(self, network: Network, old: State, new: State, iteration: int) -> Tensor | None:
        """[B], what the stopping rule compares with the tolerance; None where it does not apply yet."""
        return estimate_change(network, old.means, new.means)

    def running(self, network: Network, old: State, new: State, iteration: int) -> Tensor | None:
        """[B] bool, the windows that go on; None for all of them. Written so that NaN stops too."""
        change = self.change(network, old, new, iteration) if self.tolerance else None
        return None if change is None else change >= self.tolerance

    def converged(self, network: Network, seen: Observation, old: State, new: State) -> Tensor:
        return unsettled(network, old, new) < self.settled_below

    def step_settled(self, network: Network, old: State, new: State, frames: slice) -> Tensor:
        """A step spends a fixed budget, so it is flagged only if its decided ``frames`` end far from settled."""
        return unsettled(network, old, new, frames) < 10 * SETTLED

    def finish(self, network: Network, seen: Observation, state: State) -> State:
        """The state that results are read from, once the iterations have stopped."""
        return state

    def final_threshold(self, last: Controls, dtype: torch.dtype) -> Control:
        """The threshold for what `finish` returns, after a layer with the controls ``last``."""
        return last.threshold

    def forward(
        self,
        network: Network,
        received: Tensor | Observation,
        *,
        prior: Tensor | None = None,
        observer: Observer | None = None,
    ) -> Detection:
        network = self.adapt(network)
        seen = network.observe(received)
        result = self.stack_for(network, seen).iterate(network, seen, prior, observer)
        if (fallback := self.fallback(network, seen)) is None or result.converged.all():
            return result
        windows = (~result.converged).nonzero()[:, 0]
        second = fallback.iterate(network, seen.of_windows(windows), None if prior is None else prior[windows])
        better = second.converged | (result.diverged[windows] & ~second.diverged)
        order = torch.arange(len(result.llr), device=network.device)
        order[windows[better]] = len(order) + better.nonzero()[:, 0]
        return Detection.join([result, second]).of_windows(order)

    def lay_out(self, network: Network) -> Network:
        """The network as the layers need it."""
        mixed = mixes(self.precision, network.most_links * network.pilot_length, network.dtype, network.device)
        return network.mixed if mixed else network

    def apply_layer(
        self, layer: Layer, network: Network, seen: Observation, state: State, controls: Controls | None = None
    ) -> State:
        if self.recompute and torch.is_grad_enabled():
            return checkpoint(layer, network, seen, state, controls, use_reentrant=False)
        return layer(network, seen, state, controls)

    def iterate(
        self,
        network: Network,
        seen: Observation,
        prior: Tensor | None = None,
        observer: Observer | None = None,
        most: int | None = None,
    ) -> Detection:
        """Run this stack's own layers, or their first ``most``. A window leaves the batch when it stops."""
        network, layers = self.lay_out(network), self.gamp_layers[: most or self.iterations]
        state = layers[0].start(network, seen, prior)
        running = torch.arange(len(state.llr), device=network.device)
        finished, results = [], []
        for iteration, layer in enumerate(layers, start=1):
            old, state = state, self.apply_layer(layer, network, seen, state)
            controls = layer.controls(network.dtype)
            threshold = self.final_threshold(controls, network.dtype)
            if observer is not None:
                means = network.unranked(state.means)
                observer(Progress(iteration, running, state.llr, controls.threshold, state.evidence, means))
            going = self.running(network, old, state, iteration) if iteration < len(layers) else None
            # This is the loop's one wait for the device.
            if going is None or bool(going.all()):
                continue
            if not going.any():
                break
            settled = self.converged(network, seen, old, state)[~going]
            final = self.finish(network, seen.of_windows(~going), state.of_windows(~going))
            finished.append(running[~going])
            results.append(self.conclude(network, final, threshold, iteration, settled))
            state, seen, running = state.of_windows(going), seen.of_windows(going), running[going]
        settled = self.converged(network, seen, old, state)
        last = self.conclude(network, self.finish(network, seen, state), threshold, iteration, settled)
        if not results:
            return last
        return Detection.join([*results, last]).of_windows(torch.cat([*finished, running]).argsort())

    def conclude(
        self, network: Network, state: State, threshold: Control, iterations: int | Tensor, converged: Tensor
    ) -> Detection:
        return Detection.checked(
            network,
            state.llr,
            state.evidence,
            network.estimates(network.unranked(state.means)),
            threshold=threshold,
            iterations=iterations,
            converged=converged,
        )

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "learn_noise": self.learn_noise, "form": self.form.name}
