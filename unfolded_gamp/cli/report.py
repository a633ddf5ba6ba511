"""The report command."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from unfolded_gamp.api.reporting import report
from unfolded_gamp.cli import settings as parse
from unfolded_gamp.errors import require


@dataclass
class _Options:
    """See conf/report.yaml."""

    labels: Any = None
    output_dir: str | None = None
    workers: int | str = "auto"


# It draws nothing at random and reads no recording, so it has none of the settings that the others share.
KEYS = {key: kind for key, kind in parse.keys(_Options, "input").items() if key in ("input", *vars(_Options()))}


def run(settings: parse.Settings, overrides: Sequence[str]) -> None:
    require(settings.get("input"), "input=FOLDER is needed")
    report(str(settings["input"]), **vars(parse.build(_Options, settings)))
