"""A stream's window as tensors and plain data, and back."""

from copy import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.detectors.checkpoints import unpack
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.table import GAMP
from unfolded_gamp.errors import require
from unfolded_gamp.gamp.messages import State
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.model.saved.weights import digest_of_weights
from unfolded_gamp.parts import BUILT_WITH, describe_part, is_built_in

# Version 1 holds GAMP's messages whatever the network. Version 2 holds those of the stack that ran, and calls EP's
# factors sites.
STATE_VERSION = 3
# Written only where a traffic model has a state too, which an earlier release would drop.
TRAFFIC_STATE_VERSION = 4
# Beside each AP's messages. Earlier releases neither write nor read them.
_GAINS = "link_gains"


def on_cpu(saved: Any) -> Any:
    """Tensors and plain data, with every tensor on the CPU."""
    if isinstance(saved, dict):
        return {key: on_cpu(value) for key, value in saved.items()}
    if type(saved) in (list, tuple):
        return type(saved)(map(on_cpu, saved))
    return saved.cpu() if isinstance(saved, Tensor) else saved


def by_ap(network: Network, seen: Observation, state: State) -> dict[int, dict[str, Tensor]]:
    """Stored AP by AP, so that a machine that groups APs differently can restore them."""
    saved = {}
    for block, messages in zip(network.blocks, state.blocks, strict=True):
        own = {**seen.of_aps(block.rows).tensors(), **messages.tensors(), _GAINS: block.gains.detach()}
        for row, ap in enumerate(network.aps[block.rows].tolist()):
            saved[ap] = {name: value[row].clone() for name, value in own.items() if value is not None}
    return saved


def _saved_names(saved: dict[int, dict[str, Tensor]]) -> set[str]:
    """Of the tensors that `by_ap` stored, which are the same for every AP."""
    return set(next(iter(saved.values())))


def restore_observation(network: Network, saved: dict[int, dict[str, Tensor]]) -> Observation:
    def stack(name: str) -> Tensor:
        values = torch.stack([saved[ap][name] for ap in network.aps.tolist()]).to(network.device)
        return values if name in ("lower", "upper") else values.to(network.dtype)

    names = _saved_names(saved)
    return Observation(**{name: stack(name) for name in Observation.__match_args__ if name in names})


def _stacked(saved: dict[int, dict[str, Tensor]], name: str, aps: Tensor, like: Tensor) -> Tensor:
    """Only the padding of the last axis depends on how APs were grouped."""
    if name not in _saved_names(saved):
        name = name.replace("factor", "site")
    values = [saved[ap][name].to(like) for ap in aps.tolist()]
    return torch.stack([torch.nn.functional.pad(each, (0, like.shape[-1] - each.shape[-1])) for each in values])


def restore_blocks(network: Network, saved: dict[int, dict[str, Tensor]], fresh: State) -> tuple[Any, ...]:
    """Records like those of ``fresh``."""
    restored = []
    for block, record in zip(network.blocks, fresh.blocks, strict=True):
        aps = network.aps[block.rows]
        tensors = {
            name: None if like is None else _stacked(saved, name, aps, like) for name, like in record.tensors().items()
        }
        restored.append(record.with_tensors(**tensors))
    return tuple(restored)


def with_saved_gains(network: Network, saved: dict[int, dict[str, Tensor]]) -> Network:
    """With the gains as they were rounded then. Some layers keep their messages in the order of the gains."""
    if _GAINS not in _saved_names(saved):
        return network
    gains = [_stacked(saved, _GAINS, network.aps[block.rows], like=block.gains) for block in network.blocks]
    pairs = list(zip(network.blocks, gains, strict=True))
    if all(torch.equal(block.gains, own) for block, own in pairs):
        return network
    return replace(network, blocks=tuple(replace(block, gains=own) for block, own in pairs))


def with_saved_step(network: Network, saved: dict[int, dict[str, Tensor]], fresh: State) -> Network:
    """The network on which the ``saved`` messages go on. Earlier releases ran GAMP on pilots with orthogonal rows."""
    holds_factors = bool({"factor_mean", "site_mean"} & _saved_names(saved))
    if holds_factors or "factor_mean" not in fresh.blocks[0].tensors():
        return network
    return replace(network, blocks=tuple(replace(block, white_pilots=True) for block in network.blocks))


def settings_of(description: dict[str, Any]) -> dict[str, Any]:
    """A detector's description without its revision: messages go on whichever rule stops the steps."""
    return {name: value for name, value in description.items() if name != "revision"}


def own_weights(detector: LayeredDetector, traffic: TrafficModel | None) -> str | None:
    """A digest of the weights that descriptions leave out, such as a step's. None if there can be none."""
    held = [*detector.own_parts(), detector.model.output_in_layers]
    if traffic is not None and not is_built_in(traffic):
        held.append(traffic)
    if type(detector) is LayeredDetector or not is_built_in(detector):
        held.append(detector.state_dict())
    held = [each for each in held if each is not None]
    return digest_of_weights(held) if held else None


def in_todays_words(saved: dict[str, Any], detector: LayeredDetector) -> dict[str, Any]:
    """The ``saved`` description of a detector. Earlier releases described a prior that is a module in another way."""
    if isinstance(detector.prior, torch.nn.Module) and saved.get("prior") == _as_released(detector.prior):
        return {**saved, "prior": describe_part(detector.prior)}
    return saved


def _as_released(part: Any) -> str:
    if not hasattr(part, "__dict__"):
        return repr(part)
    if torch.is_tensor(part) and not vars(part):
        return repr(part.tolist())
    attributes = [f"{name}={_as_released(value)}" for name, value in vars(part).items() if name != BUILT_WITH]
    return f"{type(part).__qualname__}({', '.join(attributes)})"


def without_covariances(detector: LayeredDetector) -> LayeredDetector:
    """For a state of the releases in which `GainMixturePrior` took only the links' gains."""
    pooled = copy(detector)
    pooled.uses_covariances = False
    return pooled


def released_stack(saved: dict[str, Any], detector: LayeredDetector) -> LayeredDetector:
    """The layers that a stream of version 1 goes on with, from the description that it ``saved`` of its detector."""
    current = {name: value for name, value in settings_of(detector.describe()).items() if name != "precision"}
    if getattr(detector, "shipped", False) and saved["name"] == detector.name:
        # The shipped checkpoints have been trained anew, but the stream holds the earlier controls.
        return unpack({**saved, "format_version": 1, "provenance": {}}, tolerance=saved["tolerance"])
    require(saved == current, "the stream was saved with a different detector")
    if detector.name == "robust":
        return LayeredDetector(GAMP, detector.iterations, detector.tolerance, detector.learn_noise, detector.cavity)
    return detector
