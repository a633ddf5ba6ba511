"""A traffic model as plain data: in a file of its own, in a checkpoint, or shipped."""

from pathlib import Path
from typing import Any

import torch

from unfolded_gamp.atomic import prepare_file, write_torch
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.model.activity.neural import NeuralTraffic
from unfolded_gamp.model.saved.parts import CannotBuild, Packer, Unpacker
from unfolded_gamp.model.saved.weights import copy_of
from unfolded_gamp.parts import is_built_in

# Version 1 is a `NeuralTraffic`. Any other model has the layout of a checkpoint of version 5, and so that number.
FORMAT_VERSION = 5
# What a file of its own holds. A checkpoint has the same under "traffic".
ENTRY = "unfolded_gamp_traffic"
SUFFIXES = (".pt",)
SHIPPED = Path(__file__).parents[2] / "checkpoints" / "traffic.pt"


def pack_traffic(model: TrafficModel) -> dict[str, Any]:
    if type(model) is not NeuralTraffic:
        packer = Packer()
        return {"format_version": FORMAT_VERSION, "model": {"activity": packer.add(model)}, "parts": packer.packed}
    weights = {name: values.detach().to("cpu", torch.float32, copy=True) for name, values in model.state_dict().items()}
    return {"format_version": 1, "weights": weights, "provenance": dict(model.provenance)}


def unpack_traffic(entry: Any, where: str = "the checkpoint", like: TrafficModel | None = None) -> Any:
    """The inverse of `pack_traffic`. With ``like``, the result is a copy of that with the saved weights."""
    version = entry.get("format_version") if isinstance(entry, dict) else None
    require(
        version in (1, FORMAT_VERSION),
        f"the traffic model in {where} has format version {version}, and this release reads 1 and {FORMAT_VERSION}",
    )
    if version == FORMAT_VERSION:
        return unpack_own_traffic(entry, where, like)
    require(like is None or type(like) is NeuralTraffic, f"{where} holds a NeuralTraffic, not a {type(like).__name__}")
    model = NeuralTraffic()
    try:
        model.load_state_dict(entry["weights"])
        model.provenance = dict(entry["provenance"])
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError):
        raise InputError(f"the traffic model in {where} is incomplete") from None
    finite = all(values.isfinite().all() for values in model.parameters())
    require(finite, f"the traffic model in {where} holds NaN or Inf")
    return model


def unpack_own_traffic(entry: dict[str, Any], where: str, like: TrafficModel | None = None) -> TrafficModel:
    """From a file or a checkpoint of version 5. A checkpoint's other parts need not be defined."""
    try:
        unpacker, place = Unpacker(entry["parts"], where), entry["model"]["activity"]
        if like is None:
            return unpacker.load(place, unpacker.build(place))
        name = unpacker.name(place)
        require(unpacker.is_of_class(place, like), f"{where} holds a {name}, not a {type(like).__name__}")
        return unpacker.load(place, copy_of(like))
    except CannotBuild as error:
        raise error.advising(f"an instance, as in ug.load_traffic(FILE, like={unpacker.name(place)}(...))") from None
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, RecursionError, TypeError, ValueError):
        raise InputError(f"the traffic model in {where} is incomplete") from None


def save_traffic(path: str | Path, model: Any) -> None:
    """Write a learned traffic model or your own, atomically, for ``traffic=FILE``."""
    require(
        isinstance(model, TrafficModel) and (isinstance(model, NeuralTraffic) or not is_built_in(model)),
        f"save_traffic takes a path and then a learned traffic model or your own, got {type(model).__name__}",
    )
    path = Path(path).expanduser()
    prepare_file(path, SUFFIXES)
    write_torch(path, {ENTRY: pack_traffic(model)})
