"""Noticing complex arrays that were saved as real numbers, with I and Q along an axis."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import product

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.io.layout import AXES, REQUIRED, Misfit, Order, place_all
from unfolded_gamp.io.lookup import Found


def check_parts(found: Mapping[str, Found], orders: Mapping[str, Order]) -> None:
    """Refuse real samples with an axis of length 2 that ``axes`` does not explain: they would pass for two antennas."""
    real = {key: entry.array.shape for key, entry in found.items() if entry.array.dtype.kind != "c"}
    for key in found.keys() & orders.keys() - real.keys():
        require("C" not in "".join(orders[key]), f"axes.{key} has C for I and Q, but {found[key].name} is complex")
    suspects = {
        key: [(*AXES[key][:at], "C", *AXES[key][at : len(shape) - 1]) for at, n in enumerate(shape) if n == 2][::-1]
        for key, least in (("pilots", 3), ("received", 2))
        if key not in orders and 2 in (shape := real.get(key, ())) and len(shape) >= least
    }
    if not suspects:
        return
    shapes, key = {name: found[name].array.shape for name in REQUIRED if name in found}, list(suspects)[-1]
    advice = f"put C at its place in axes.{key}, as in axes.{key}=[{','.join(AXES[key])},C]"
    for chosen in reversed(list(product(*suspects.values()))):
        lines = dict(zip(suspects, chosen, strict=True))
        with suppress(Misfit):
            place_all(shapes, {**orders, **lines})
            advice = "say " + " ".join(f"axes.{name}=[{','.join(order)}]" for name, order in lines.items())
    raise InputError(
        f"{key} is real, and its shape {list(real[key])} has an axis of length 2. If that holds I and Q, {advice}; "
        f"two variables are names.{key}=[I,Q]. If the values are real, give axes.{key} without C"
    )
