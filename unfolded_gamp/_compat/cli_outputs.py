"""What ``cli.outputs`` of dc70a85 has lost."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from unfolded_gamp.api.files import named_paths
from unfolded_gamp.errors import require


def output_paths(settings: dict[str, Any], suffixes: Collection[str]) -> list[Path]:
    require(settings["output"], "output=FILE is needed")
    return named_paths(settings["output"], list(suffixes))
