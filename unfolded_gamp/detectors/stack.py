"""Detectors that are a stack of GAMP layers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfolded_gamp.detectors.base import Detection, Detector, Observer, Progress
from unfolded_gamp.detectors.stopping import SETTLED, estimate_change, unsettled
from unfolded_gamp.errors import require, require_choice
from unfolded_gamp.gamp.cavity import CavityLayer, cavity_pays, cavity_step
from unfolded_gamp.gamp.controls import Control, Controls
from unfolded_gamp.gamp.forms import FORMS
from unfolded_gamp.gamp.layer import GampLayer, initial_state
from unfolded_gamp.gamp.network import Network
from unfolded_gamp.gamp.observation import Observation
from unfolded_gamp.gamp.state import State

_WARM_UP = 8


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


class AnalyticDetector(LayerStack):
    """Algorithm 1 of the paper, DCS-MMV-GAMP.

    Args:
        iterations: I_max.
        tolerance: ε of the stopping rule; 0 turns it off.
        learn_noise: Line 19.
        damping, evidence_damping: constant values of those `Controls`. The paper has none, which is 1.
    """

    name = "analytic"

    def __init__(
        self,
        iterations: int = 50,
        tolerance: float = 1e-9,
        learn_noise: bool = True,
        damping: float = 1.0,
        evidence_damping: float = 1.0,
    ) -> None:
        self.dampings = {"damping": float(damping), "evidence_damping": float(evidence_damping)}
        for name, value in self.dampings.items():
            require(0 < value <= 1, f"detector.{name} must lie in (0, 1], got {value}")
        super().__init__(iterations, tolerance, learn_noise, "paper", [Controls(**self.dampings)] * iterations)

    def controls_at(self, depth: int, dtype: torch.dtype) -> Controls:
        return Controls(**self.dampings) if depth else Controls()

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), **self.dampings}


class CsMmvGampDetector(AnalyticDetector):
    """CS-MMV-GAMP (Remark 1 of the paper): Algorithm 1 with p_stay = p_active."""

    name = "cs_mmv_gamp"

    def adapt(self, network: Network) -> Network:
        return replace(network, chain=network.chain.memoryless())


def robust_controls(depth: int) -> Controls:
    """The schedule of `RobustDetector` for the iteration after ``depth`` others."""
    if depth < _WARM_UP:
        # Measured variances and the M×M Onsager term are stable while strong users are being cancelled.
        return Controls(residual_weight=1.0, cross_antenna=1.0)
    # Model variances have the better fixed point. Damping and a floor keep them from oscillating.
    return Controls(damping=0.6, residual_floor=0.75)


class RobustDetector(LayerStack):
    """The pooled form on a fixed schedule that stays stable with many antennas. It needs no training.

    Args:
        iterations: the most that a window gets.
        tolerance: a window stops when `stopping.unsettled` falls below this; 0 turns that off.
        learn_noise: correct the stated noise and interference where the residual contradicts them.
        cavity: end with `gamp.cavity.cavity_step` where that pays: several antennas and short pilots.
    """

    name = "robust"

    def __init__(
        self, iterations: int = 100, tolerance: float = 2e-3, learn_noise: bool = True, cavity: bool = True
    ) -> None:
        self.cavity = cavity
        schedule = [robust_controls(depth) for depth in range(iterations)]
        super().__init__(iterations, tolerance, learn_noise, "pooled", schedule)

    def controls_at(self, depth: int, dtype: torch.dtype) -> Controls:
        return robust_controls(depth)

    def change(self, network: Network, old: State, new: State, iteration: int) -> Tensor | None:
        return unsettled(network, old, new) if iteration > _WARM_UP + 1 else None

    def finish(self, network: Network, seen: Observation, state: State) -> State:
        return cavity_step(network, seen, state) if self.cavity and cavity_pays(seen) else state

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "cavity": self.cavity}


class UnfoldedDetector(LayerStack):
    """The same layers with trainable `Controls`: ten numbers a layer, whatever N, L, U and M are.

    With the default arguments the controls are neutral, and it equals `AnalyticDetector` at that depth.

    Args:
        iterations: the number of layers.
        tolerance: ε of the paper's stopping rule; 0 runs every layer.
        learn_noise: Line 19.
        form: ``paper`` or ``pooled``; see `gamp.forms`.
        schedule: each layer's starting controls.
        cavity: the schedule's last layer is a `gamp.cavity.CavityLayer`. Pooled form only.

    Attributes:
        provenance: how a loaded checkpoint was trained, as plain data.
    """

    name = "unfolded"
    # Trained layers take large steps to the end, so this flags oscillation, not the last of the drift.
    settled_below = 0.2

    def __init__(
        self,
        iterations: int = 10,
        tolerance: float = 0.0,
        learn_noise: bool = True,
        form: str = "paper",
        schedule: Sequence[Controls] | None = None,
        cavity: bool = False,
    ) -> None:
        schedule = [Controls()] * iterations if schedule is None else schedule
        require(len(schedule) >= iterations, f"detector.iterations={iterations} exceeds the {len(schedule)} layers")
        super().__init__(iterations, tolerance, learn_noise, form, schedule[:iterations], trainable=True)
        require(not cavity or form == "pooled", "detector.cavity=true needs detector.form=pooled")
        self.cavity = cavity and iterations == len(schedule) > 1
        if self.cavity:
            self.layers[-1] = CavityLayer(self.form, schedule[-1], learn_noise=learn_noise, first=False, trainable=True)
        self.provenance: dict[str, Any] = {}

    def controls_at(self, depth: int, dtype: torch.dtype) -> Controls:
        if depth < self.iterations:
            return self.gamp_layers[depth].controls(dtype)
        # Trained layers are not meant to be repeated, so older frames go on with what is known to be stable.
        return robust_controls(max(depth, _WARM_UP))

    def schedule(self) -> dict[str, list[float]]:
        """Each control's value by layer."""
        rows = [layer.controls(torch.float32) for layer in self.gamp_layers]
        return {name: [torch.as_tensor(getattr(row, name)).item() for row in rows] for name in Controls._fields}

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "cavity": self.cavity, "controls": self.schedule()}


def untrained_detector(
    iterations: int | None = None,
    form: str | None = None,
    learn_noise: bool | None = None,
    cavity: bool | None = None,
    tolerance: float = 0.0,
) -> UnfoldedDetector:
    """Where training starts: from Algorithm 1 in the paper form, and from the robust schedule in the pooled."""
    iterations, pooled = 10 if iterations is None else iterations, form in (None, "pooled")
    return UnfoldedDetector(
        iterations,
        tolerance,
        learn_noise=not pooled if learn_noise is None else learn_noise,
        form=form or "pooled",
        schedule=[robust_controls(depth) for depth in range(iterations)] if pooled else None,
        cavity=pooled if cavity is None else cavity,
    )
