"""The train command."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from unfolded_gamp.cli import settings as parse
from unfolded_gamp.errors import require
from unfolded_gamp.training.draws import Ranges
from unfolded_gamp.training.module import TrainingSettings
from unfolded_gamp.training.run import train

_WHERE = ("output_dir=", "resume=", "trainer.enable_progress_bar=")


@dataclass
class _Options:
    output_dir: str
    checkpoint: str | None
    dtype: str


def run(settings: parse.Settings, overrides: Sequence[str]) -> float | None:
    """Returns the validation EDR, for Hydra's sweepers to minimise."""
    options = vars(parse.detector_options(settings))
    name = options.pop("name")
    require(name == "unfolded", f"detector={name} has nothing to train; use detector=unfolded")
    training, defaults = vars(parse.build(TrainingSettings, settings["training"], "training.")), TrainingSettings()
    # A resumed run keeps its own value of whatever is left unsaid.
    named = {item.lstrip("+").partition("=")[0] for item in overrides}
    given = {
        key: value for key, value in training.items() if f"training.{key}" in named or value != getattr(defaults, key)
    }
    result = train(
        parse.simulator(settings),
        resume=settings["resume"],
        window=parse.window(settings),
        fronthaul=parse.fronthaul(settings),
        ranges=parse.build(Ranges, settings["ranges"], "ranges.") if settings.get("ranges") else None,
        training=given,
        trainer=settings["trainer"],
        command=shlex.join(["python", "train.py", *(item for item in overrides if not item.startswith(_WHERE))]),
        **vars(parse.build(_Options, settings)),
        **options,
    )
    return result.edr if result else None
