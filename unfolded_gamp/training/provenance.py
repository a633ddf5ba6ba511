"""The plain data in which a detector carries how it was trained. Its checkpoint holds them."""

from collections.abc import Mapping
from typing import Any

from unfolded_gamp import __version__
from unfolded_gamp.detectors.base import Detector


def provenance_of(detector: Detector) -> dict[str, Any]:
    """To read and to change. A user's own detector has none until it is trained."""
    return vars(detector).setdefault("provenance", {})


def note_origin(detector: Detector, command: str, settings: Mapping[str, Any], recipe: Mapping[str, Any]) -> None:
    """Of a new run. The commands that made the detector before are kept too."""
    provenance = provenance_of(detector)
    commands = [*provenance.get("earlier_commands", []), provenance.get("command")]
    provenance |= {"command": command, "earlier_commands": [each for each in commands if each]}
    provenance |= {"version": __version__, "settings": settings, "recipe": recipe}
    # Those were of other data.
    provenance.pop("validation", None)


def forget_training(detector: Detector) -> None:
    """Before the detector's parameters are trained again. What is known of its traffic model stays true."""
    provenance = provenance_of(detector)
    for key in provenance.keys() - {"command", "earlier_commands", "traffic"}:
        del provenance[key]
