"""The stacks of the trained detector: which layers each regime gets, and where their training starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from unfolded_gamp._compat.detectors_ep import beam_gamp_controls, ep_array_controls, ep_controls
from unfolded_gamp._compat.detectors_regimes import steps_for, under_covariances
from unfolded_gamp._compat.gamp_beam_layers import BeamEpLayer, BeamGampLayer
from unfolded_gamp._compat.gamp_ep_layer import EpLayer
from unfolded_gamp._compat.gamp_layer import Layer
from unfolded_gamp._compat.gamp_tier_layer import TierLayer
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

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
        directional: the layers, and those of the ending, use the links' covariances.
        settled_level: for `stopping.worth_going_on`. EP converges so quickly that its last step may be larger.
    """

    depth: int
    layer: Callable[..., Layer]
    controls: Callable[[int], Controls]
    ranked: bool = False
    ending: tuple[Controls, ...] = ()
    directional: bool = False
    settled_level: float = 0.07


def _tier_layer(index: int, controls: Controls, **options: bool) -> Layer:
    """The strongest tier is cancelled first. After that the weakest, most of the links, is visited every other time."""
    visits = _NEAR if index % 2 and index < 9 else _ALL
    return TierLayer(visits if index else (0, 0, 0, 0, 1), controls, **options)


def _stream_tier_layer(index: int, controls: Controls, **options: bool) -> Layer:
    """The past tells who is likely to be active, so a new frame needs a shorter start."""
    return TierLayer((0, 0, 0, 1) if index == 0 else _ALL if index % 2 or index > 6 else _NEAR, controls, **options)


def _tier_controls(index: int) -> Controls:
    if index < 10:
        return Controls(residual_weight=1.0 if index < 3 else 0.5, residual_floor=0.75, cross_antenna=1.0)
    if index < 24:
        return Controls(damping=0.9, residual_weight=0.5, residual_floor=0.75, cross_antenna=0.8)
    return Controls(damping=0.5, residual_floor=0.75)


def _ep_layer(index: int, controls: Controls, **options: Any) -> Layer:
    return EpLayer(controls, **options)


def _beam_gamp_layer(index: int, controls: Controls, **options: bool) -> Layer:
    return BeamGampLayer(controls, **options)


def _beam_ep_layer(index: int, controls: Controls, **options: Any) -> Layer:
    return BeamEpLayer(controls, **options)


_BEAM_GAMP = Recipe(10, _beam_gamp_layer, beam_gamp_controls, directional=True)
_EP = Recipe(8, _ep_layer, ep_controls, settled_level=0.25)
_EP_ARRAY = replace(_EP, depth=5, controls=ep_array_controls)
_BEAM_EP = replace(_EP, layer=_beam_ep_layer, directional=True)
_GAMP = Recipe(10, _tier_layer, _tier_controls, ranked=True)
_GAMP_STREAM = replace(_GAMP, depth=5, layer=_stream_tier_layer)
_ENDING = (Controls(residual_weight=0.5, residual_floor=0.75), Controls(residual_floor=0.75))
RECIPES = {
    "gamp": _GAMP,
    "mixed": replace(_GAMP, ending=_ENDING),
    "ep": _EP,
    "ep_array": _EP_ARRAY,
    "ep_pilots": _EP,
    "gamp" + STREAM: _GAMP_STREAM,
    "mixed" + STREAM: replace(_GAMP_STREAM, depth=7, ending=_ENDING[1:]),
    "ep" + STREAM: replace(_EP, depth=7),
    "ep_array" + STREAM: _EP_ARRAY,
    "ep_pilots" + STREAM: replace(_EP, depth=10),
    "beam_gamp": _BEAM_GAMP,
    "beam_mixed": replace(_BEAM_GAMP, ending=_ENDING[1:]),
    "beam_ep": _BEAM_EP,
    "beam_gamp" + STREAM: replace(_BEAM_GAMP, depth=8),
    "beam_mixed" + STREAM: replace(_BEAM_GAMP, depth=8, ending=_ENDING[1:]),
    "beam_ep" + STREAM: replace(_BEAM_EP, depth=7),
}


def recipe_name(network: Network, seen: Observation, streaming: bool, with_ep: bool) -> str:
    name = steps_for(network, seen, with_ep)
    # What training finds on independent pilots misleads on others.
    name = "ep_pilots" if name == "ep" and not network.white_pilots else name
    return under_covariances(network, name) + STREAM * streaming
