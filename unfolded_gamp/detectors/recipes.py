"""The stacks of the trained detector: which layers each regime gets, and where their training starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from unfolded_gamp.detectors.ep import ep_array_controls, ep_controls
from unfolded_gamp.detectors.regimes import regime
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.ep_layer import EpLayer
from unfolded_gamp.gamp.layer import Layer
from unfolded_gamp.gamp.network import Network
from unfolded_gamp.gamp.observation import Observation
from unfolded_gamp.gamp.steps.ep import cavity_pays
from unfolded_gamp.gamp.tier_layer import TierLayer

STREAM = "_stream"
_NEAR, _ALL = (0, 1), (0, 1, 2)


@dataclass(frozen=True)
class Recipe:
    """One stack.

    Attributes:
        depth: its trained layers; in a stream, those of one step.
        layer: makes the layer at an index from its controls and the options of `Layer`.
        controls: the untrained controls at an index. They also serve beyond the trained layers.
        ranked: the layers need `Network.ranked`.
        ending: the untrained controls of the focused EP layers that follow once the others have stopped.
    """

    depth: int
    layer: Callable[..., Layer]
    controls: Callable[[int], Controls]
    ranked: bool = False
    ending: tuple[Controls, ...] = ()


def _tier_layer(index: int, controls: Controls, **options: bool) -> Layer:
    """The strongest tier is cancelled first. After that the weakest, most of the links, is visited every other time."""
    visits = _NEAR if index % 2 and index < 10 else _ALL
    return TierLayer(visits if index else (0, 0, 0, 0, 1), controls, **options)


def _stream_tier_layer(index: int, controls: Controls, **options: bool) -> Layer:
    """The past tells who is likely to be active, so a new frame needs a shorter start."""
    return TierLayer((0, 0, 0, 1) if index == 0 else _ALL if index % 2 or index > 4 else _NEAR, controls, **options)


def _tier_controls(index: int) -> Controls:
    if index < 10:
        return Controls(residual_weight=1.0 if index < 3 else 0.5, residual_floor=0.75, cross_antenna=1.0)
    return Controls(damping=0.8 if index < 20 else 0.5, residual_floor=0.75)


def _ep_layer(index: int, controls: Controls, **options: Any) -> Layer:
    return EpLayer(controls, **options)


_GAMP = Recipe(10, _tier_layer, _tier_controls, ranked=True)
_GAMP_STREAM = replace(_GAMP, depth=5, layer=_stream_tier_layer)
_ENDING = (Controls(residual_weight=0.5, residual_floor=0.75), Controls(residual_floor=0.75))
RECIPES = {
    "gamp": _GAMP,
    "mixed": replace(_GAMP, ending=_ENDING),
    "ep": Recipe(8, _ep_layer, ep_controls),
    "ep_array": Recipe(5, _ep_layer, ep_array_controls),
    "gamp" + STREAM: _GAMP_STREAM,
    "mixed" + STREAM: replace(_GAMP_STREAM, ending=_ENDING),
    "ep" + STREAM: Recipe(7, _ep_layer, ep_controls),
    "ep_array" + STREAM: Recipe(5, _ep_layer, ep_array_controls),
}


def recipe_name(network: Network, seen: Observation, streaming: bool, with_ep: bool) -> str:
    name = regime(network, seen) if with_ep else "gamp"
    return ("mixed" if name == "gamp" and with_ep and cavity_pays(seen) else name) + STREAM * streaming
