"""Lists of AP and user positions."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import torch

from unfolded_gamp.errors import InputError, require, warn
from unfolded_gamp.io import tables
from unfolded_gamp.system.geometry import Sites

_OWNER = r"(?:site|ap|gateway|gw|station|bs|user|device|ue)"
_PLACE = rf"(?:{_OWNER}|coord|coordinate|pos|position)?"
_DEGREES = _PLACE + r"(?:in|dec|decimal|deg|degrees?|dd|wgs84|wgs1984|epsg4326)*"
_UNITS = r"(?:m|metres?|meters?|km)"
_LENGTH = f"{_PLACE}(?:(?:in)?{_UNITS})?"
# East, then north. Matched against a heading without its case, spaces and punctuation.
_HEADINGS = {
    "degrees": (
        f"(?:longitude|long|lon|lng){_DEGREES}(?:e|east|w|west)?",
        f"(?:latitude|lat){_DEGREES}(?:n|north|s|south)?",
    ),
    "metres": (f"(?:x|east|easting){_LENGTH}", f"(?:y|north|northing){_LENGTH}"),
}
_AXES = {"degrees": ("longitude", "latitude"), "metres": ("x", "y")}
_NAME = rf"{_OWNER}?(?:name|id)|site|label"
_SUMMARY_ROW = r"(?:grand|sub)?totals?|sum|summe|average|mean"
# No flat map with one path-loss law is meaningful beyond this.
_WIDEST_M = 1e6
# Read as metres, a city's coordinates in degrees lie within the first of these, and a country's within the second.
_TABLE_TOP_M, _ROOM_M = 2.0, 15.0


@dataclass(frozen=True)
class _SiteTable:
    unit: str
    coordinates: np.ndarray
    names: tuple[str, ...]
    unit_stated: bool


def load_sites(
    aps: str | Path, users: str | Path | None = None, encoding: str | None = None, decimal: str | None = None
) -> tuple[Sites, Sites | None]:
    """Read APs, and users if given, into metres. Degrees are projected around the middle of the APs."""
    paths = [Path(path).expanduser() for path in (aps, users) if path is not None]
    read = []
    for path in paths:
        text = tables.read_text(path, encoding)
        try:
            read.append(_parse(text, decimal))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    require(read[0].unit == read[-1].unit, f"{aps} is in {read[0].unit} but {users} is in {read[-1].unit}")
    positions = [table.coordinates for table in read]
    unstated = [(path, table) for path, table in zip(paths, read, strict=True) if not table.unit_stated]
    if unstated:
        first_path, _ = unstated[0]
        _check_metres(first_path, np.concatenate([table.coordinates for _, table in unstated]))
    if read[0].unit == "degrees":
        from pyproj import Proj

        longitude = np.angle(np.exp(1j * np.radians(positions[0][:, 0])).mean(), deg=True)
        project = Proj(proj="aeqd", lon_0=longitude, lat_0=positions[0][:, 1].mean(), ellps="WGS84")
        positions = [np.column_stack(project(*points.T.tolist())) for points in positions]
    for path, table, points in zip(paths, read, positions, strict=True):
        distance = np.linalg.norm(points - np.median(positions[0], axis=0), axis=1)
        require(
            distance.max() < _WIDEST_M,
            f"{path}: {table.names[distance.argmax()]} is {distance.max() / 1e3:,.0f} km from the other sites; "
            "check its coordinates and their order",
        )
    sites = [Sites(torch.from_numpy(points), table.names) for table, points in zip(read, positions, strict=True)]
    user_sites = None if users is None else sites[1]
    return sites[0], user_sites


def _check_metres(path: Path, points: np.ndarray) -> None:
    """A GIS exports degrees under X and Y. Which one is the longitude cannot be told, so they are refused."""
    spread = np.ptp(points, axis=0).max()
    if not spread or (points == points.round()).all():
        return
    sizes = np.sort(np.abs(points).max(0))
    like_degrees = (sizes <= (90, 360)).all() and sizes[1] > 3 * spread
    message = (
        f"{path}: read as metres, all the positions lie within {spread:.2g} m of each other. Give the unit in the "
        "headings: longitude and latitude for degrees, or x_m and y_m, or x_km and y_km"
    )
    require(not (like_degrees and spread < _TABLE_TOP_M), message)
    if spread < (_ROOM_M if like_degrees else _TABLE_TOP_M):
        warn(message)


def _key(heading: str) -> str:
    return tables.heading_key(heading.replace("º", "°"))


def _endings(heading: str) -> list[str]:
    """The key from each of its words on, so that site_lat and gpsLatitude end in a latitude, and flat does not."""
    return [_key(heading[word.start() :]) for word in re.finditer(r"(?<![^\W_º])[^\W_º]|(?<=[a-z])[A-Z]", heading)]


def _matching_columns(cells: list[str], pattern: str, readings: Callable[[str], list[str]]) -> list[int]:
    columns = []
    for at, cell in enumerate(cells):
        if any(re.fullmatch(pattern, reading) for reading in readings(cell)):
            columns.append(at)
    return columns


def _find_header(text: str) -> tuple[str, int, list[str], str, list[int]]:
    """The delimiter, the header's line and cells, the unit, and the east and north columns. Whole headings go first."""
    for readings, delimiter in product((lambda cell: [_key(cell)], _endings), tables.DELIMITERS):
        for line, cells in tables.first_rows(text, delimiter):
            for unit, patterns in _HEADINGS.items():
                columns = [_matching_columns(cells, pattern, readings) for pattern in patterns]
                if all(columns):
                    for found in columns:
                        require(len(found) == 1, f"line {line}: several columns are named like {cells[found[0]]}")
                    return delimiter, line, cells, unit, [found[0] for found in columns]
    tables.require_readable_start(text)
    raise InputError("found no header row with latitude and longitude, or with x and y in metres")


def _parse(text: str, decimal: str | None) -> _SiteTable:
    delimiter, header_line, headings, unit, columns = _find_header(text)
    keys = [_key(cell) for cell in headings]
    name_column = next((at for at, key in enumerate(keys) if re.fullmatch(_NAME, key)), None)
    cells: list[tuple[int, str]] = []
    names: list[str] = []
    for line, row in tables.rows(text, delimiter):
        comment = row[0].startswith(("#", "```")) and not any(row[1:])
        if line <= header_line or comment or [_key(cell) for cell in row] == keys:
            continue
        if any(row[len(keys) :]):
            raise InputError(f"line {line} has {len(row)} cells but the header has {len(keys)}; quote decimal commas")
        row += [""] * (len(keys) - len(row))
        for column, hemispheres, axis in zip(columns, ("EW", "NS"), _AXES[unit], strict=True):
            require(row[column], f"line {line} has no {axis}")
            cells.append((line, _signed(row[column], hemispheres) if unit == "degrees" else row[column]))
        name = "" if name_column is None else " ".join(row[name_column].split())
        label = name or row[0]
        if re.fullmatch(_SUMMARY_ROW, _key(label)):
            raise InputError(f"line {line}: '{label}' looks like a summary row, not a site; delete or rename it")
        names.append(name or f"line {line}")
    require(names, "there are no rows below the header")
    coordinates = np.reshape(tables.parse_numbers(cells, delimiter, decimal, grouped=unit == "metres"), (-1, 2))
    if unit == "degrees":
        for (line, cell), outside in zip(cells, (np.abs(coordinates) > (360, 90)).ravel(), strict=True):
            require(not outside, f"line {line}: {cell} is not a possible latitude or longitude")
    stated = unit == "degrees" or any(re.search(f"{_UNITS}$", keys[at]) for at in columns)
    scales = [1000 if keys[at].endswith("km") else 1 for at in columns]
    for index, at in enumerate(columns):
        # Under a heading that counts westwards or southwards, values that are all negative have the sign already.
        if _endings(headings[at])[-1] in ("w", "west", "s", "south") and coordinates[:, index].max() > 0:
            scales[index] *= -1
    return _SiteTable(unit, coordinates * scales, tuple(names), stated)


def _signed(cell: str, hemispheres: str) -> str:
    """7.1° W becomes -7.1."""
    match = re.fullmatch(rf"([\d.,]+)\s*°?\s*([{hemispheres}])", cell.upper())
    if match is None:
        return cell.removesuffix("°").strip()
    number, hemisphere = match.groups()
    return f"-{number}" if hemisphere in ("W", "S") else number
