"""A neural traffic model as plain data: in a file of its own, in a checkpoint, or shipped."""

from pathlib import Path
from typing import Any

import torch

from unfolded_gamp.atomic import prepare_file, write_torch
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.model.activity.neural import NeuralTraffic

FORMAT_VERSION = 1
# What a file of its own holds. A checkpoint has the same under "traffic".
ENTRY = "unfolded_gamp_traffic"
SUFFIXES = (".pt",)
SHIPPED = Path(__file__).parents[2] / "checkpoints" / "traffic.pt"


def pack_traffic(model: NeuralTraffic) -> dict[str, Any]:
    weights = {name: values.detach().to("cpu", torch.float32, copy=True) for name, values in model.state_dict().items()}
    return {"format_version": FORMAT_VERSION, "weights": weights, "provenance": dict(model.provenance)}


def unpack_traffic(entry: Any, where: str = "the checkpoint") -> NeuralTraffic:
    """The inverse of `pack_traffic`."""
    version = entry.get("format_version") if isinstance(entry, dict) else None
    require(
        version == FORMAT_VERSION,
        f"the traffic model in {where} has format version {version}, and this release reads {FORMAT_VERSION}",
    )
    model = NeuralTraffic()
    try:
        model.load_state_dict(entry["weights"])
        model.provenance = dict(entry["provenance"])
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError):
        raise InputError(f"the traffic model in {where} is incomplete") from None
    finite = all(values.isfinite().all() for values in model.parameters())
    require(finite, f"the traffic model in {where} holds NaN or Inf")
    return model


def save_traffic(path: str | Path, model: Any) -> None:
    """Write a learned traffic model, atomically, for ``traffic=FILE``."""
    require(
        type(model) is NeuralTraffic,
        f"save_traffic takes a path and then a learned traffic model, got {type(model).__name__}; a file holds no code",
    )
    path = Path(path).expanduser()
    prepare_file(path, SUFFIXES)
    write_torch(path, {ENTRY: pack_traffic(model)})
