"""Prints what .ci/test-oldest installs: each lower bound in pyproject.toml as an exact version, and the test tools.

A resolver's "lowest" mode would pass over a bound that cannot be installed, and so hide that it is untrue.
"""

import re
import sys
import tomllib
from itertools import chain
from pathlib import Path
from typing import Any

# Of the extra "dev". They are not pinned, as no user runs them.
_TEST_TOOLS = ("pytest", "papermill", "ipykernel")


def pinned(requirement: str) -> str:
    """``torch>=2.6,<3`` becomes ``torch==2.6,<3``."""
    if ">=" not in requirement:
        sys.exit(f"{requirement} in pyproject.toml has no lower bound")
    return requirement.replace(">=", "==", 1)


def pins(project: dict[str, Any]) -> list[str]:
    """From the table ``project``, with every extra that is for users."""
    extras = dict(project["optional-dependencies"])
    test_tools = [requirement for requirement in extras.pop("dev") if requirement.startswith(_TEST_TOOLS)]
    for_users = chain(project["dependencies"], *extras.values())
    return [*map(pinned, for_users), *test_tools]


def main() -> None:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    oldest_python = re.findall(r">=([\d.]+)", project["requires-python"])[0]
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    if python != oldest_python:
        sys.exit(f"The oldest versions need Python {oldest_python}, not {python}. Remove {sys.prefix}, and set PYTHON.")
    print(*pins(project), sep="\n")


if __name__ == "__main__":
    main()
