"""What ``cli.settings`` has lost."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfolded_gamp._compat import cli_outputs
from unfolded_gamp.receiver.receiver import Receiver


@dataclass
class DetectorOptions:
    name: str
    iterations: int | None = None
    tolerance: float | None = None
    learn_noise: bool | None = None
    damping: float | None = None
    evidence_damping: float | None = None
    threshold: float | None = None
    cavity: bool | None = None
    form: str | None = None


def output_paths(settings: dict[str, Any]) -> list[Path]:
    return cli_outputs.output_paths(settings, ())


def detector_options(config: dict[str, Any] | None = None, *, settings: dict[str, Any] | None = None) -> Any:
    """`DetectorOptions` from a command's whole settings, as in 4249390, or a dict from the detector's."""
    from unfolded_gamp.cli.settings import build, detector_arguments

    given = settings or config or {}
    if isinstance(given.get("detector"), dict):
        return build(DetectorOptions, given["detector"], "detector.")
    return detector_arguments(given)


def receiver(settings: dict[str, Any], checkpoint: str | None, batch_size: int | None) -> Receiver:
    from unfolded_gamp.cli.settings import detector, fronthaul, hardware, window

    built = detector(settings["detector"], checkpoint).to(hardware(settings)[0])
    iterations = built.iterations if settings["detector"].get("iterations") else None
    return Receiver(built, window(settings), fronthaul(settings), iterations, batch_size)
