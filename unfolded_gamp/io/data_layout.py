"""How `data`, `spreading` and `bits` fit a recording's frames, and the `axes` lines with which they would."""

from collections.abc import Iterator
from itertools import permutations

from unfolded_gamp.errors import counted
from unfolded_gamp.io.layout import DATA_AXES, Order, Placement, Shape, Sizes, advice_for, place
from unfolded_gamp.system.payload import BITS_PER_SYMBOL

ORDERS: dict[str, Order] = {"data": ("T", "U", "JS", "M"), "spreading": ("S", "N"), "bits": ("T", "N", "B")}


def recorded_shape(placement: Placement) -> Shape:
    """With J and S as one axis."""
    if placement.target != DATA_AXES["data"]:
        return placement.shape
    frames, aps, symbols, length, antennas = placement.shape
    return frames, aps, symbols * length, antennas


class DataLayout:
    """The sizes that are known so far. Fit ``spreading``, then ``data``, and after `modulate` the ``bits``."""

    def __init__(self, received: Shape, n_users: int) -> None:
        frames, aps, _, antennas = received
        self._received = received
        self._known: Sizes = {"T": frames, "U": aps, "M": antennas, "N": n_users, "S": 1, "C": 2}
        self._modulation = ""

    def modulate(self, modulation: str) -> None:
        self._modulation = modulation
        self._known["B"] = self._known["J"] * BITS_PER_SYMBOL[modulation]

    def fit(self, key: str, shape: Shape, order: Order | None = None) -> Placement | None:
        """In the given ``order``, or else the documented one. What fits gives S or J."""
        placement = place(key, shape, order or ORDERS[key], self._sizes_for(key)) if all(shape) else None
        if placement is not None:
            self._known |= dict(zip(placement.target, placement.shape, strict=True))
        return placement

    def misfit(self, key: str, shape: Shape, order: Order | None = None) -> str:
        """Why `fit` has failed."""
        sizes, order = self._sizes_for(key), order or ORDERS[key]
        stated = f"{key} has shape {list(shape)}"
        if not all(shape):
            return f"{key} is empty: it has shape {list(shape)}"
        if (
            key == "data"
            and (unspread := place(key, shape, order, sizes | {"S": 1}))
            and unspread.shape[2] % sizes["S"]
        ):
            samples = counted(unspread.shape[2], "sample")
            return f"{stated}, so {samples} a frame, which is no multiple of the S={sizes['S']} of spreading"
        text = f"{stated}; expected [{', '.join(f'{item}={sizes[item]}' if item in sizes else item for item in order)}]"
        absent = [letter for letter in DATA_AXES[key] if letter not in "".join(order) and sizes.get(letter, 1) > 1]
        if absent:
            text += f", which leaves out {' and '.join(f'{letter}={sizes[letter]}' for letter in absent)}"
        if key == "spreading":
            return f"{text}: a code for each user of the pilots"
        if key == "bits":
            return f"{text}, where B is the bits in {counted(sizes['J'], 'symbol')} of {self._modulation}"
        codes = f"S={sizes['S']} from spreading" if sizes["S"] > 1 else "S=1 without codes in spreading"
        return f"{text}, given received of shape [T, U, L, M] = {list(self._received)}, and {codes}"

    def advice(self, key: str, shape: Shape, real: bool) -> str:
        """The `axes` with which it would fit, if any. Only a ``real`` array may have an axis for I and Q."""
        orders = dict.fromkeys(self._other_orders(key, shape, real)) if all(shape) else {}
        return advice_for([f"axes.{key}=[{','.join(order)}]" for order in orders])

    def _other_orders(self, key: str, shape: Shape, real: bool) -> Iterator[Order]:
        """They name only the axes that are longer than 1."""
        sizes = self._sizes_for(key)
        choices = [ORDERS[key]]
        if key == "data" and sizes["S"] > 1:
            choices.append(("T", "U", "J", "S", "M"))
        if key == "data" and min(sizes["U"], sizes["M"]) > 1:
            choices.append(("T", "JS", "UM"))
        if real and key != "bits":
            choices += [(*items, "C") for items in choices]
        for items in choices:
            for order in permutations(items, sum(length != 1 for length in shape)):
                if order and place(key, shape, order, sizes):
                    yield order

    def _sizes_for(self, key: str) -> Sizes:
        own = {"spreading": "S", "data": "J"}.get(key)
        return {letter: size for letter, size in self._known.items() if letter != own}
