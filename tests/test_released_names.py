"""released/names.json lists each release's public functions, classes and methods, with their arguments."""

import inspect
import json
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

pytestmark = pytest.mark.quick
RELEASES = json.loads((Path(__file__).parent / "released" / "names.json").read_text())


def lost_arguments(found, arguments):
    if not arguments or not callable(found):
        return []
    parameters = inspect.signature(found).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return [] if takes_any else [name for name in arguments.split(",") if name not in parameters]


@pytest.mark.parametrize(("release", "path"), [(release, path) for release in RELEASES for path in RELEASES[release]])
def test_every_released_name_is_at_its_old_path(release, path):
    module, lost = import_module(f"unfolded_gamp.{path}"), []
    for entry in RELEASES[release][path].split():
        name, arguments = entry.removesuffix(")").split("(")
        try:
            found = reduce(getattr, name.split("."), module)
        except AttributeError:
            lost.append(name)
        else:
            lost += [f"{name}({argument})" for argument in lost_arguments(found, arguments)]
    assert not lost
