"""Which axis of a stored array is which, and the `axes` lines that would make a file fit."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations, repeat
from typing import Any

import numpy as np

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.io.containers.variables import Array, StoredFrames, from_parts

# The axes of each key, as the letters of the documentation.
AXES = {
    "pilots": "LN",
    "received": "TULM",
    "gains": "NU",
    "coverage": "NU",
    "activity": "TN",
    "channels": "TNUM",
    "link_channels": "TEM",
    "ap_positions": "U2",
    "user_positions": "N2",
    "covariances": "NUMM",
    "link_covariances": "EMM",
    "pilot_correlation": "LL",
    "link_steady": "E",
}
# Fitted after the others; see `data_layout`. A recording holds J and S as one axis.
DATA_AXES = {"data": "TUJSM", "spreading": "SN", "bits": "TNB"}
# A scalar, or one value along this axis.
VECTORS = {"noise_variance": "U", "p_active": "N", "p_stay": "N"}
REQUIRED = ("pilots", "gains", "received")
COMPLEX = (
    "pilots",
    "received",
    "channels",
    "link_channels",
    "covariances",
    "link_covariances",
    "pilot_correlation",
    "data",
    "spreading",
)
# Beside its own axes, a complex array may be stored with an axis C that holds I and Q.
_FIXED_SIZES = {"2": 2, "C": 2}
_MOST_SUGGESTED = 8

Shape = tuple[int, ...]
# One item for each stored axis: a letter, or several for a merged axis, the slowest first.
Order = tuple[str, ...]
Sizes = dict[str, int]


class Misfit(InputError):
    """The shape of ``key`` does not fit the others."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


def parse_order(key: str, given: Any, setting: str) -> Order:
    """From ``["L", "UM"]``, ``"L,UM"`` or ``"LMT"``. ``setting`` is the name under which it was given."""
    letters = {**AXES, **DATA_AXES, **VECTORS}[key]
    if key in COMPLEX:
        letters += "C"
    text = ",".join(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else str(given)
    spelled_out = isinstance(given, str) and given.isalnum()
    order = tuple(re.findall("." if spelled_out else r"[^\s,\[\]]+", text.upper()))
    stated = f"axes.{setting}={_line(order)}"
    if key == "data":
        # Its samples may be called what those of received are.
        order = tuple(item.replace("L", "JS") for item in order)
    named = "".join(order)
    for letter in named:
        require(letter in letters, f"{stated}, but {setting} has no axis {letter}; its axes are {', '.join(letters)}")
        require(named.count(letter) <= letters.count(letter), f"{stated} names {letter} too often")
    return order


@dataclass(frozen=True)
class Placement:
    """The axes of a stored array.

    Attributes:
        letters, lengths: the axes in stored order, with merged ones split.
        target, shape: the axes that it should have, and their lengths.
        time_axis: the stored axis that is T, if there is one.
    """

    letters: str
    lengths: Shape
    target: str
    shape: Shape
    time_axis: int | None

    def arrange(self, array: Array, lazy: bool = False) -> np.ndarray | StoredFrames:
        """The array in the documented order. With ``lazy`` it stays in its file, if that can give single frames."""
        axis = self.time_axis
        if not lazy or axis is None or axis not in array.sliced_axes:
            return self._reordered(array.read(), self.lengths).reshape(self.shape)
        dtype = np.result_type(array.dtype, np.complex64) if "C" in self.letters else array.dtype
        one_frame = [1 if letter == "T" else length for letter, length in zip(self.letters, self.lengths, strict=True)]
        return StoredFrames(self.shape, dtype, lambda: map(self._reordered, array.slices(axis), repeat(one_frame)))

    def _reordered(self, values: np.ndarray, lengths: Sequence[int]) -> np.ndarray:
        # The sort is stable, so a covariance's first M stays its row.
        order = sorted(range(len(lengths)), key=lambda axis: f"C{self.target}".index(self.letters[axis]))
        values = values.reshape(lengths).transpose(order)
        return from_parts(*values) if "C" in self.letters else values


def place_all(
    shapes: Mapping[str, Shape], orders: Mapping[str, Order], doubtful: Collection[str] = (), max_delay: int = 0
) -> dict[str, Placement]:
    """Fit the keys' shapes to one another, each in its given order or else the documented one.

    A ``doubtful`` key that fits in no order is left out, and so is a single gain for all links. ``received`` may
    have up to ``max_delay`` more symbols than the pilots.
    """
    sizes = {**_FIXED_SIZES, "D": max_delay}
    placements = {}
    # A merged or dropped axis of received can only be told once gains has given U.
    first = REQUIRED if "received" in orders else ()
    keys = [key for key in dict.fromkeys([*first, *AXES]) if key in shapes]
    for key in keys:
        shape = shapes[key]
        require(all(shape), f"{key} is empty: it has shape {list(shape)}")
        if key == "gains" and math.prod(shape) == 1:
            continue
        if placement := place(key, shape, orders.get(key), sizes):
            placements[key] = placement
            sizes = _learned(sizes, placement)
        elif key not in doubtful or any(_other_orders(key, shape, sizes)):
            raise Misfit(_misfit(key, shape, orders.get(key), sizes, placements), key)
    return placements


def suggest(shapes: Mapping[str, Shape], orders: Mapping[str, Order], key: str, max_delay: int = 0) -> str:
    """Every smallest set of `axes` lines with which ``key``, and as many others as can be, would fit."""
    keys = [name for name in dict.fromkeys([*REQUIRED, *AXES]) if name in shapes and all(shapes[name])]
    keys = [name for name in keys if name != "gains" or math.prod(shapes[name]) > 1]

    def search(at: int, sizes: Sizes) -> Iterator[dict[str, Order | None]]:
        """The keys that need a line. None stands for one that fits in no order."""
        if at == len(keys):
            yield {}
            return
        name = keys[at]
        as_it_is = place(name, shapes[name], orders.get(name), sizes)
        if as_it_is:
            yield from search(at + 1, _learned(sizes, as_it_is))
        others = [] if as_it_is and name not in REQUIRED else list(_other_orders(name, shapes[name], sizes))
        for order, placement in others:
            yield from ({name: order, **rest} for rest in search(at + 1, _learned(sizes, placement)))
        if not as_it_is and not others and name not in (*REQUIRED, key):
            yield from ({name: None, **rest} for rest in search(at + 1, sizes))

    def cost(lines: dict[str, Order | None]) -> tuple[int, int]:
        unplaced = list(lines.values()).count(None)
        contradicted = len(lines.keys() & orders.keys())
        return unplaced, contradicted

    found = list(search(0, {**_FIXED_SIZES, "D": max_delay}))
    least = min(map(cost, found), default=None)
    found = [lines for lines in found if cost(lines) == least]
    changed = {frozenset(lines) for lines in found}
    smallest = [lines for lines in found if not any(fewer < lines.keys() for fewer in changed)]
    texts = []
    for lines in smallest:
        text = " ".join(f"axes.{name}={_line(order)}" for name, order in lines.items() if order is not None)
        if text:
            texts.append(text)
    return advice_for(list(dict.fromkeys(texts)))


def advice_for(texts: Sequence[str]) -> str:
    """The end of a message. Each of the ``texts`` is settings with which a file would fit."""
    if not texts:
        return ""
    if len(texts) == 1:
        return f". It would fit with {texts[0]}"
    more = f" or {len(texts) - _MOST_SUGGESTED} more" if len(texts) > _MOST_SUGGESTED else ""
    return f". Say which of these it is: {' or '.join(texts[:_MOST_SUGGESTED])}{more}"


def _line(order: Order) -> str:
    return f"[{','.join(order)}]"


def _learned(sizes: Sizes, placement: Placement) -> Sizes:
    """E is not passed on: a true channel's links need not be those in coverage."""
    found = zip(placement.target, placement.shape, strict=True)
    return {letter: size for letter, size in found if letter != "E"} | sizes


def place(key: str, shape: Shape, given: Order | None, sizes: Sizes) -> Placement | None:
    """As MATLAB would index it. Failing that, with axes of length 1 added or dropped, where only one way fits."""
    if key == "received" and sizes["D"] and "L" in sizes:
        for late in range(min(sizes["D"], sizes["L"]) + 1):
            longer = sizes | {"L": sizes["L"] + late, "D": 0}
            if placement := place(key, shape, given, longer):
                return placement
        return None
    order = tuple(AXES[key]) if given is None else given
    if math.prod(shape[len(order) :]) == 1:
        padded = tuple(shape[at] if at < len(shape) else 1 for at in range(len(order)))
        if placement := _fit(key, shape, order, padded, sizes):
            return placement
    long = [length for length in shape if length != 1]
    if given is None and len(long) > 1 and not set(AXES[key]) <= sizes.keys():
        return None
    fits = {}
    for chosen in combinations(range(len(order)), len(long)):
        lengths = tuple(long[chosen.index(at)] if at in chosen else 1 for at in range(len(order)))
        if placement := _fit(key, shape, order, lengths, sizes):
            fits[placement.shape] = placement
    return next(iter(fits.values())) if len(fits) == 1 else None


def _fit(key: str, stored: Shape, order: Order, lengths: Shape, sizes: Sizes) -> Placement | None:
    """With item i of ``order`` having ``lengths[i]``."""
    target = (AXES | DATA_AXES)[key]
    letters = "".join(order)
    known = dict(sizes)
    for letter in target:
        left_out = letters.count(letter) < target.count(letter)
        if left_out:
            known.setdefault(letter, 1)
            if known[letter] != 1:
                return None
    for item, length in sorted(zip(order, lengths, strict=True), key=lambda pair: len(pair[0])):
        unknown = [letter for letter in item if letter not in known]
        if len(unknown) > 1 and length > 1:
            return None
        known |= dict.fromkeys(unknown, length // math.prod(known.get(letter, 1) for letter in item))
        if math.prod(known[letter] for letter in item) != length:
            return None
    long_items = [item for item, length in zip(order, lengths, strict=True) if length != 1]
    long_axes = [axis for axis, length in enumerate(stored) if length != 1]
    time_axis = long_axes[long_items.index("T")] if "T" in long_items else None
    return Placement(
        letters=letters,
        lengths=tuple(known[letter] for letter in letters),
        target=target,
        shape=tuple(known[letter] for letter in target),
        time_axis=time_axis,
    )


def _other_orders(key: str, shape: Shape, sizes: Sizes) -> Iterator[tuple[Order, Placement]]:
    """Every order that fits, naming only the axes longer than 1. The commonest come first."""
    count = sum(length != 1 for length in shape)
    items = sorted(AXES[key], key="LNMUTE2".index)
    orders = list(permutations(items, count))
    if items.count("M") == 1 and items.count("U") == 1:
        merged = [*(item for item in items if item not in "UM"), "UM"]
        orders = [order for order in permutations(merged, count) if "UM" in order] + orders
    for order in dict.fromkeys(orders):
        placement = place(key, shape, order, sizes)
        if placement and 1 not in placement.lengths:
            yield order, placement


def _misfit(key: str, shape: Shape, given: Order | None, sizes: Sizes, placements: Mapping[str, Placement]) -> str:
    def sized(item: str) -> str:
        return f"{item}={sizes[item]}" if item in sizes and item != "2" else item

    order = tuple(AXES[key]) if given is None else given
    text = f"{key} has shape {list(shape)}; expected [{', '.join(map(sized, order))}]"
    if given is not None:
        text += f" from axes.{key}={_line(given)}"
        absent = [letter for letter in AXES[key] if letter not in "".join(given) and sizes.get(letter, 1) > 1]
        if absent:
            text += f", which leaves out {' and '.join(map(sized, absent))}"
    others = [name for name in ("pilots", "received", "gains") if name in placements][:2]
    known = [f"{name} of shape [{', '.join(AXES[name])}] = {list(placements[name].shape)}" for name in others]
    return f"{text}, given {' and '.join(known)}" if known else text
