"""Which of a file's variables are its data, their codes, their modulation and their bits.

These are common names, and a file may have held them before they meant anything here. So a ``data`` that is not
samples of the recording's frames is refused only where the user or the file says that there are data.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from unfolded_gamp.errors import InputError, require, warn
from unfolded_gamp.io.containers import Container
from unfolded_gamp.io.containers.variables import NotNumbers
from unfolded_gamp.io.data_layout import DataLayout
from unfolded_gamp.io.layout import Order, Placement
from unfolded_gamp.io.lookup import NONE, Found, name_for, variable_for
from unfolded_gamp.system.payload import BITS_PER_SYMBOL, modulation_named
from unfolded_gamp.system.recording import DATA_KEYS

_STATE_IT = f"say modulation={'|'.join(BITS_PER_SYMBOL)} (scenario.modulation, with scenario=recording)"
_LEAVE_OUT = f"names.data={NONE} leaves the data out"


@dataclass
class FoundData:
    """By key, each array with its axes. Empty for a file without data."""

    arrays: dict[str, tuple[Found, Placement]] = field(default_factory=dict)
    modulation: str | None = None


@dataclass(frozen=True)
class DataLookup:
    """The search in one file.

    Attributes:
        names, orders: as the user gave them, for all keys.
        taken: the variables that serve other keys.
        given: those of `DATA_KEYS` that win over the file's. An array counts by its shape, and None drops the file's.
    """

    container: Container
    names: Mapping[str, str]
    orders: Mapping[str, Order]
    taken: Collection[str]
    given: Mapping[str, Any]

    def find(self, layout: DataLayout, default_modulation: str | None = None) -> FoundData:
        found = FoundData()
        if "data" in self.given:
            data, has_data = None, self.given["data"] is not None
        else:
            data = self._data()
            has_data = data is not None
        if has_data:
            self._place_codes(layout, found)
            has_data = self._place_data(data, layout, found, stated=default_modulation is not None)
        if not has_data:
            self._report_unused()
            return FoundData()
        found.modulation = self._modulation(default_modulation)
        layout.modulate(found.modulation)
        self._place_bits(layout, found)
        return found

    def _data(self) -> Found | None:
        try:
            data = self._entry("data")
        except InputError as error:
            if self._is_chosen("data") or (self._expects_data() and not isinstance(error, NotNumbers)):
                raise
            if self._expects_data():
                warn(f"{error}, so it is not used as data")
            return None
        if data is not None and data.array.size == 1 and not data.chosen:
            warn(f"{self._where(data)} is one number, so it is not used as data")
            return None
        return data

    def _place_codes(self, layout: DataLayout, found: FoundData) -> None:
        if "spreading" in self.given:
            self._place_given("spreading", layout)
            return
        way_out = f". If the data are not spread, say names.spreading={NONE}; {_LEAVE_OUT}"
        try:
            codes = self._entry("spreading")
        except NotNumbers as error:
            raise InputError(f"{error}, not codes of shape [S, N]{way_out}") from None
        if codes is not None:
            order = self._order(codes)
            placement = layout.fit("spreading", codes.array.shape, order)
            if placement is None:
                raise InputError(self._misfit(codes, layout, order, way_out))
            found.arrays["spreading"] = codes, placement

    def _place_data(self, data: Found | None, layout: DataLayout, found: FoundData, *, stated: bool) -> bool:
        """Whether they are used. ``stated`` is a modulation from elsewhere."""
        if data is None:
            self._place_given("data", layout)
            return True
        shape, order, real = data.array.shape, self._order(data), data.array.dtype.kind != "c"
        placement = layout.fit("data", shape, order)
        is_stated = data.chosen or "modulation" in self.given or "spreading" in found.arrays
        if placement is not None:
            if is_stated or self._expects_data() or (stated and (not real or "C" in placement.letters)):
                found.arrays["data"] = data, placement
                return True
            warn(f"{self._where(data)} has no modulation, so it is not used as data; to decode it, {_STATE_IT}")
            return False
        advice = layout.advice("data", shape, real)
        # Beside a modulation, real numbers that fit in no order are what was sent, and not what was received.
        if is_stated or (self._expects_data() and (advice or not real)):
            raise InputError(self._misfit(data, layout, order, f". If it means something else, say names.data={NONE}"))
        what = f"{self._where(data)} has shape {list(shape)}"
        warn(f"{what}, not [T, U, J·S, M] of these frames, so it is not used as data{advice}")
        return False

    def _place_bits(self, layout: DataLayout, found: FoundData) -> None:
        try:
            bits = None if "bits" in self.given else self._entry("bits")
        except NotNumbers as error:
            require(not self._is_chosen("bits"), f"{error}; save it as one numeric array")
            warn(f"{error}, so it is not used as bits")
            return
        if bits is None:
            return
        shape, order = bits.array.shape, self._order(bits)
        if placement := layout.fit("bits", shape, order):
            found.arrays["bits"] = bits, placement
        elif bits.chosen or bits.array.size > max(shape, default=1):
            raise InputError(self._misfit(bits, layout, order, f". To do without them, say names.bits={NONE}"))
        else:  # such as a converter's resolution
            warn(f"{self._where(bits)} has shape {list(shape)}, not [T, N, B], so it is not used as bits")

    def _place_given(self, key: str, layout: DataLayout) -> None:
        shape = self.given[key]
        if shape is not None and layout.fit(key, shape) is None:
            raise InputError(layout.misfit(key, shape))

    def _modulation(self, default: str | None) -> str:
        if "modulation" in self.given:
            return modulation_named(self.given["modulation"])
        path, name = self.container.path, self._name("modulation")
        try:
            text = "" if name is None else self.container.text(name)
            if text:
                return modulation_named(text, f"{name} in {path}")
        except InputError as error:
            if default is None:
                raise InputError(f"{error}; to override it, {_STATE_IT}. {_LEAVE_OUT}") from None
        if default is None:
            raise InputError(
                f"{path} has data but no modulation; save it with them as text, or {_STATE_IT}. {_LEAVE_OUT}"
            )
        return default

    def _expects_data(self) -> bool:
        """Whether there are codes, or a modulation in words."""
        with suppress(InputError):
            if "modulation" in self.given or self._name("spreading") is not None:
                return True
            name = self._name("modulation")
            return name is not None and bool(self.container.text(name))
        return False

    def _report_unused(self) -> None:
        path = self.container.path
        if self.names.get("data") == NONE:
            reason = f"names.data={NONE} leaves the data out"
        else:
            reason = f"{path} has no data; give their name as names.data=NAME"
        require(
            "modulation" not in self.given, f"modulation={self.given.get('modulation')} would have no effect: {reason}"
        )
        for key in DATA_KEYS:
            if self._is_chosen(key) and self.names.get("data") != NONE:
                warn(f"{'axes' if key in self.orders else 'names'}.{key} is not used, since {reason}")

    def _where(self, entry: Found) -> str:
        return f"{entry.name} in {self.container.path}"

    def _is_chosen(self, key: str) -> bool:
        return self.names.get(key, NONE) != NONE or key in self.orders

    def _name(self, key: str) -> str | None:
        name = name_for(self.container, key, self.names)
        if name is None or key in self.names:
            return name
        # A struct whose fields serve other keys is taken too.
        outermost = {
            part.replace("/", ".").strip(". ").split(".")[0] for each in self.taken for part in each.split(",")
        }
        return None if name in outermost else name

    def _entry(self, key: str) -> Found | None:
        name = self._name(key)
        array = None if name is None else variable_for(self.container, key, name)
        # MATLAB users write [] for "not given".
        if name is None or array is None or not array.size:
            if key in self.orders and key != "data":
                warn(f"axes.{key} is not used, since the file has no {key}; give its name as names.{key}=NAME")
            return None
        return Found(key, name, array, chosen=self._is_chosen(key))

    def _order(self, entry: Found) -> Order | None:
        """Data without axes of their own lie as ``received`` does."""
        key, is_complex = entry.key, entry.array.dtype.kind == "c"
        if key in self.orders:
            has_parts = "C" in "".join(self.orders[key])
            require(not (has_parts and is_complex), f"axes.{key} has C for I and Q, but {entry.name} is complex")
            return self.orders[key]
        if key != "data" or "received" not in self.orders:
            return None
        items = (item.replace("L", "JS") for item in self.orders["received"])
        return tuple(filter(None, (item.replace("C", "") if is_complex else item for item in items)))

    def _misfit(self, entry: Found, layout: DataLayout, order: Order | None, way_out: str) -> str:
        key, shape = entry.key, entry.array.shape
        text = layout.misfit(key, shape, order)
        if order is not None:
            text += f". Its order is that of axes.{key if key in self.orders else 'received'}"
        return text + (layout.advice(key, shape, real=entry.array.dtype.kind != "c") or way_out)
