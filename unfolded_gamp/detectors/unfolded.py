"""Layers with trainable controls."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.detectors.layer_stack import LayerStack
from unfolded_gamp.detectors.robust import WARM_UP, robust_controls
from unfolded_gamp.detectors.stopping import worth_going_on
from unfolded_gamp.errors import require
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.layer import CavityLayer
from unfolded_gamp.gamp.state import State
from unfolded_gamp.gamp.steps.ep import cavity_pays
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

_SETTLED_LEVEL = 0.15


def by_control(layers: Iterable[Any]) -> dict[str, list[float]]:
    rows = [layer.controls(torch.float32) for layer in layers]
    return {name: [torch.as_tensor(getattr(row, name)).item() for row in rows] for name in Controls._fields}


class UnfoldedDetector(LayerStack):
    """The same layers with trainable `Controls`: ten numbers a layer, whatever N, L, U and M are.

    With the default arguments the controls are neutral, and it equals `AnalyticDetector` at that depth.

    Args:
        iterations: the number of layers.
        tolerance: ε of the paper's stopping rule; 0 runs every layer.
        learn_noise: Line 19.
        form: ``paper`` or ``pooled``; see `gamp.form`.
        schedule: each layer's starting controls.
        cavity: the schedule's last layer is a `gamp.layer.CavityLayer`. Pooled form only.

    Attributes:
        provenance: how a loaded checkpoint was trained, as plain data.
        shipped: it was loaded by the name of a shipped checkpoint.
    """

    name = "unfolded"
    shipped = False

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
        return robust_controls(max(depth, WARM_UP))

    def converged(self, network: Network, seen: Observation, old: State, new: State) -> Tensor:
        if self.cavity and cavity_pays(seen):
            # That step moves settled decisions too, and hides the interference level. One more ordinary layer tells.
            with torch.no_grad():
                new = self.gamp_layers[-2](network, seen, old)
        return worth_going_on(network, old, new, _SETTLED_LEVEL) < 1

    def schedule(self) -> dict[str, list[float]]:
        """Each control's value by layer."""
        return by_control(self.layers)

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "cavity": self.cavity, "controls": self.schedule()}


def untrained_detector(
    iterations: int | None = None,
    form: str | None = None,
    learn_noise: bool | None = None,
    cavity: bool | None = None,
    tolerance: float = 0.0,
) -> UnfoldedDetector:
    """One stack: Algorithm 1 in the paper form, and the robust schedule in the pooled."""
    iterations, pooled = 10 if iterations is None else iterations, form in (None, "pooled")
    return UnfoldedDetector(
        iterations,
        tolerance,
        learn_noise=not pooled if learn_noise is None else learn_noise,
        form=form or "pooled",
        schedule=[robust_controls(depth) for depth in range(iterations)] if pooled else None,
        cavity=pooled if cavity is None else cavity,
    )
