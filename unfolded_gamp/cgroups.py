"""The memory that Linux's control groups leave to this process.

A container's limit is at the root of the tree that it sees. Slurm's and systemd's are in a nested group, which
/proc/self/cgroup names, or in one of its ancestors.
"""

from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# Version 1 writes "no limit" as a number near 2**63.
_UNLIMITED = 2**60


class _Version(NamedTuple):
    """Its folder under the mount, the names of its files, and the entries of memory.stat that count the file cache."""

    folder: str
    limit: str
    usage: str
    cached: tuple[str, ...]


_V1 = _Version("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file"))
_V2 = _Version("", "memory.max", "memory.current", ("active_file", "inactive_file"))


def room_in_groups(own_bytes: int) -> Iterator[int]:
    """The bytes left under each limit. ``own_bytes`` stands in for the usage of a group that does not show it."""
    try:
        membership = _MEMBERSHIP.read_text()
    except OSError:
        return
    for folder, version in _limited_groups(membership):
        if (limit := _limit(folder, version)) is None:
            continue
        try:
            statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            # The kernel drops cached files before it kills anything.
            cached = sum(int(statistics.get(name, 0)) for name in version.cached)
            used = int((folder / version.usage).read_text()) - cached
        except (OSError, ValueError):
            used = own_bytes
        yield limit - used


@cache
def _limited_groups(membership: str) -> list[tuple[Path, _Version]]:
    """Found once, since a detector asks for the free memory in every layer."""
    names = {_V1: "/", _V2: "/"}
    for line in membership.splitlines():
        _, controllers, name = line.split(":", 2)
        if "memory" in controllers.split(","):
            names[_V1] = name
        elif not controllers:
            names[_V2] = name
    groups = []
    for version, name in names.items():
        own = PurePosixPath(name.lstrip("/"))
        groups += [(_MOUNT / version.folder / path, version) for path in (own, *own.parents)]
    return [group for group in groups if _limit(*group) is not None]


def _limit(folder: Path, version: _Version) -> int | None:
    try:
        limit = int((folder / version.limit).read_text())
    except (OSError, ValueError):  # no such group here, or "max"
        return None
    return limit if limit < _UNLIMITED else None
