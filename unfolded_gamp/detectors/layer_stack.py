"""The loop around a stack of layers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfolded_gamp.detectors.base import Detection, Detector, Observer, Progress
from unfolded_gamp.detectors.stopping import SETTLED, estimate_change, unsettled
from unfolded_gamp.errors import require_choice
from unfolded_gamp.gamp.controls import Control, Controls
from unfolded_gamp.gamp.form import FORMS
from unfolded_gamp.gamp.layer import GampLayer, initial_state
from unfolded_gamp.gamp.network import Network
from unfolded_gamp.gamp.observation import Observation
from unfolded_gamp.gamp.state import State


class LayerStack(Detector):
    """One `GampLayer` per iteration, and the loop of Algorithm 1 around them.

    Attributes:
        recompute: keep only each layer's state for the backward pass, and compute the rest again.
        settled_below: a window has converged if `stopping.unsettled` is below this at its last iteration.
    """

    recompute = False
    settled_below = SETTLED

    def __init__(
        self,
        iterations: int,
        tolerance: float,
        learn_noise: bool,
        form: str,
        schedule: Sequence[Controls],
        trainable: bool = False,
    ) -> None:
        super().__init__(iterations, tolerance)
        require_choice("detector.form", form, FORMS)
        self.form, self.learn_noise = FORMS[form], learn_noise
        self.layers = nn.ModuleList(
            GampLayer(self.form, controls, learn_noise=learn_noise, first=depth == 0, trainable=trainable)
            for depth, controls in enumerate(schedule)
        )

    @property
    def gamp_layers(self) -> list[GampLayer]:
        return [layer for layer in self.layers if isinstance(layer, GampLayer)]

    def controls_at(self, depth: int, dtype: torch.dtype) -> Controls:
        """The controls for a frame that has had ``depth`` iterations. In a stream that may exceed the stack."""
        return Controls()

    def change(self, network: Network, old: State, new: State, iteration: int) -> Tensor | None:
        """[B], what the stopping rule compares with the tolerance; None where it does not apply yet."""
        return estimate_change(network, old.means, new.means)

    def finish(self, network: Network, seen: Observation, state: State) -> State:
        """The state that results are read from, once the iterations have stopped."""
        return state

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
        state = initial_state(network, seen, self.form, prior)
        running = torch.arange(len(state.llr), device=network.device)
        finished, results = [], []
        for iteration, layer in enumerate(self.gamp_layers, start=1):
            old = state
            if self.recompute and torch.is_grad_enabled():
                state = checkpoint(layer, network, seen, old, use_reentrant=False)
            else:
                state = layer(network, seen, old)
            threshold = layer.controls(network.dtype).threshold
            if observer is not None:
                observer(Progress(iteration, running, state.llr, threshold, state.evidence, state.means))
            if iteration == self.iterations:
                break
            change = self.change(network, old, state, iteration) if self.tolerance else None
            # Written so that NaN stops too. This is the loop's one wait for the device.
            if change is None or bool((going := change >= self.tolerance).all()):
                continue
            if not going.any():
                break
            settled = unsettled(network, old, state)[~going] < self.settled_below
            final = self.finish(network, seen.of_windows(~going), state.of_windows(~going))
            finished.append(running[~going])
            results.append(self.conclude(network, final, threshold, iteration, settled))
            state, seen, running = state.of_windows(going), seen.of_windows(going), running[going]
        settled = unsettled(network, old, state) < self.settled_below
        last = self.conclude(network, self.finish(network, seen, state), threshold, iteration, settled)
        if not results:
            return last
        return Detection.join([*results, last]).of_windows(torch.cat([*finished, running]).argsort())

    def conclude(
        self, network: Network, state: State, threshold: Control, iterations: int, converged: Tensor
    ) -> Detection:
        return Detection.checked(
            network,
            state.llr,
            state.evidence,
            network.estimates(state.means),
            threshold=threshold,
            iterations=iterations,
            converged=converged,
        )

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "learn_noise": self.learn_noise, "form": self.form.name}
