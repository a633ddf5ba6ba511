"""Which column of a log names the device that sent each report."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from unfolded_gamp.errors import InputError
from unfolded_gamp.io.log_columns import Column, ambiguous, best_headed, count_distinct, varies_within
from unfolded_gamp.io.log_headings import DEVICE, VAGUE_DEVICE, heads
from unfolded_gamp.io.tables import shown

# Headings, as in `log_headings`.
_RECEIVER = r"(?:.*(?:gateway|basestation|receiver|rxinfo|rxmetadata)|gw|rx|dest|dst|target|parent|relay).*"
_SURELY_DEVICE = r".*(?:dev(?:ice)?eui)|mmsi|imei|imsi"
_SAYS_DEVICE = r".*dev(?:ice)?(?:id|eui|name|addr|address)?"
# A station may be a base station, a sensor a kind of reading, and a user the owner of many devices.
_STATION = r"station(?:id|name|no|number)?"
_MAY_GROUP_DEVICES = r"(?:sensor|user)(?:id|name|no|number)?"
_GATEWAY_NAME = re.compile(r"(?:gw|gateway|bs|enb|gnb)(?![a-z])", re.IGNORECASE)


def choose_device(columns: Sequence[Column]) -> Column | None:
    """The column with the best heading among those whose values can be devices. Where two fit, it asks."""
    headed = [column for column in columns if heads(column.heading, *DEVICE)]
    possible = [column for column in headed if column.form != "empty" and not _is_something_else(column)]
    if not possible:
        if all(column.form == "empty" for column in headed):
            return next(iter(headed), None)
        unfit = next(column for column in headed if column.form != "empty")
        raise InputError(
            f"the column {shown(unfit.heading)} seems to hold row numbers, times or gateways rather than devices; "
            "say which column has the devices with scenario.log_device=HEADING"
        )
    return one_device_column(best_headed(possible, DEVICE))


def one_device_column(columns: Sequence[Column]) -> Column:
    """Columns that tell the same devices apart, such as a name and an EUI, are as good as the fullest of them."""
    fullest = min(columns, key=lambda column: column.values.count(""))
    for other in columns:
        if other is fullest:
            continue
        fills_gaps = any(value and not own for own, value in zip(fullest.values, other.values, strict=True))
        if fills_gaps or varies_within(other, fullest) or varies_within(fullest, other):
            raise ambiguous("device", columns)
    return fullest


def require_no_rival(device: Column, others: Sequence[Column], times: np.ndarray) -> None:
    """Ask if another column could be the devices too, and would give other ones. ``times`` is [R] microseconds."""
    if heads(device.heading, _SURELY_DEVICE):
        return
    labels = [column for column in others if column.form in ("text", "number") and not _is_something_else(column)]
    rivals = [column for column in labels if _is_rival(column, device, times)]
    if rivals:
        raise ambiguous("device", [device, *rivals[:3]])


def _is_rival(column: Column, device: Column, times: np.ndarray) -> bool:
    if heads(column.heading, _SAYS_DEVICE):
        return _splits_devices(column, device, times)
    is_headed, names = heads(column.heading, *DEVICE), count_distinct(column)
    # A counter or a payload has a new value in most rows.
    if not 1 < names <= len(times) / (2 if is_headed else 3):
        return False
    is_vague = heads(device.heading, *VAGUE_DEVICE)
    if is_vague and _each_reports_once(device, times):
        return True
    # Under any other heading, numbers are more likely readings than names.
    if column.form != "text" and not is_headed:
        return False
    if is_vague and _mostly_counts_up(device):
        return varies_within(column, device)
    if heads(device.heading, _STATION):
        could_be_devices = is_headed or names > count_distinct(device)
    else:
        may_be_groups = is_vague or heads(device.heading, _MAY_GROUP_DEVICES)
        could_be_devices = may_be_groups and is_headed and names > count_distinct(device)
    return could_be_devices and _splits_devices(column, device, times)


def _is_something_else(column: Column) -> bool:
    """Whether it holds the receivers, times or the rows' numbers. A heading that says "device" is believed."""
    if heads(column.heading, _RECEIVER):
        return True
    if heads(column.heading, _SAYS_DEVICE, _SURELY_DEVICE):
        return False
    names = set(column.values) - {""}
    if all(_GATEWAY_NAME.match(name) for name in names):
        return True
    if not heads(column.heading, *VAGUE_DEVICE):
        return False
    is_time = column.form in ("stamp", "date") and not all(map(str.isdigit, names))
    return is_time or _numbers_rows(column)


def _numbers_rows(column: Column) -> bool:
    """Whole numbers that rise, or fall, from each row to the next. Rows may have been filtered out."""
    steps = _steps(column)
    return len(steps) >= 2 and (min(steps) > 0 or max(steps) < 0)


def _mostly_counts_up(column: Column) -> bool:
    """As the rows' numbers do in exports that were joined, and devices that report in turn."""
    steps = _steps(column)
    return len(steps) >= 10 and steps.count(1) >= 0.9 * len(steps)


def _steps(column: Column) -> list[int]:
    """From each row to the next. There are none unless all values are whole numbers."""
    filled = [value for value in column.values if value]
    if not all(value.isdecimal() and len(value) < 20 for value in filled):
        return []
    return [after - before for before, after in pairwise(map(int, filled))]


def _each_reports_once(column: Column, times: np.ndarray) -> bool:
    """As the identifiers of messages do. A row may be repeated."""
    return len(set(zip(column.values, times.tolist(), strict=True))) == len(set(column.values))


def _splits_devices(column: Column, device: Column, times: np.ndarray) -> bool:
    """Whether one "device" has two values of ``column`` at once. One that rejoins has its addresses in turn."""
    current: dict[str, str] = {}
    ended = set()
    for row in times.argsort(kind="stable"):
        name, value = device.values[row], column.values[row]
        if not value or current.setdefault(name, value) == value:
            continue
        if (name, value) in ended:
            return True
        ended.add((name, current[name]))
        current[name] = value
    return False
