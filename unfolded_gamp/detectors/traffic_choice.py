"""The traffic model that goes with a detector, by name or from a file."""

from pathlib import Path
from typing import Any

from unfolded_gamp.detectors import checkpoints
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.model.activity import files
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.model.activity.markov import WindowedMarkov
from unfolded_gamp.model.activity.neural import NeuralTraffic

AUTO, MARKOV, GENERAL, LEARN = "auto", "markov", "general", "learn"


def load_traffic(source: str | Path = GENERAL, like: TrafficModel | None = None) -> Any:
    """The shipped model, or that in a file of `save_traffic` or in a checkpoint. Nothing is unpickled.

    Args:
        like: an instance of your own class, where the file cannot build one. A copy of it gets the saved weights.
    """
    path = files.SHIPPED if source == GENERAL else Path(source).expanduser()
    require(path.is_file(), f"traffic={source} is neither a file nor one of: {MARKOV}, {GENERAL}, {LEARN}")
    content = checkpoints.read_plain_data(
        path,
        f"traffic={source} is not a saved traffic model, or is damaged; a log of who sent when goes to "
        "scenario.traffic",
    )
    if isinstance(content, dict) and files.ENTRY in content:
        return files.unpack_traffic(content[files.ENTRY], str(source), like)
    entry = checkpoints.checked_checkpoint(content, path)[checkpoints.ENTRY]
    if isinstance(entry.get("model"), dict) and "activity" in entry["model"]:
        return files.unpack_own_traffic(entry, f"checkpoint {source}", like)
    require("traffic" in entry, f"checkpoint {source} holds no traffic model")
    return files.unpack_traffic(entry["traffic"], str(source), like)


def choose_traffic(traffic: Any, detector: Detector) -> TrafficModel | None:
    """The model that the setting ``traffic`` names. None is the Markov chain, which the layers run themselves.

    ``auto`` is the activity of the detector's model. ``learn`` gives the model to start from.
    """
    if isinstance(traffic, TrafficModel):
        return None if isinstance(traffic, WindowedMarkov) else traffic
    require(
        isinstance(traffic, str | Path),
        f"traffic must be {MARKOV}, {GENERAL}, {LEARN}, a file or a TrafficModel, got {traffic!r}",
    )
    own = detector.model.traffic if isinstance(detector, LayeredDetector) else None
    if traffic == MARKOV:
        return None
    if traffic == AUTO:
        return own
    if traffic == LEARN:
        require(
            own is None or isinstance(own, NeuralTraffic),
            f"traffic=learn would replace the detector's own {type(own).__name__}; fit that with train input=FILE",
        )
        return load_traffic() if own is None else own
    return load_traffic(traffic)


def traffic_obstacle(detector: Detector, fronthaul_scheme: str) -> str | None:
    """Why a traffic model cannot be used with these, if it cannot."""
    if not (isinstance(detector, LayeredDetector) and detector.takes_traffic):
        return f"detector={detector.name} takes no other traffic model than its own; robust, unfolded and ep do"
    if fronthaul_scheme == "df":
        return "under fronthaul=df each AP detects alone, and no traffic model's prior reaches it; use traffic=markov"
    return None


def require_traffic_support(detector: Detector, fronthaul_scheme: str) -> None:
    if obstacle := traffic_obstacle(detector, fronthaul_scheme):
        raise InputError(obstacle)
