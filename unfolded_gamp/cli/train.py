"""The train command."""

import shlex
from dataclasses import dataclass
from typing import Any

import lightning

from unfolded_gamp.cli import settings as parse
from unfolded_gamp.cli.invocation import Invocation
from unfolded_gamp.errors import require
from unfolded_gamp.io.scenarios import scenario_file
from unfolded_gamp.training.draws import Ranges
from unfolded_gamp.training.placement import Placement
from unfolded_gamp.training.process import own_settings, prepare_cublas
from unfolded_gamp.training.run import train
from unfolded_gamp.training.settings import TrainingSettings
from unfolded_gamp.workers.randomness import own_streams

_WHERE = ("output_dir=", "resume=", "workers=", "trainer.enable_progress_bar=")


@dataclass
class _Options:
    output_dir: str
    checkpoint: str | None
    dtype: str
    workers: int | str
    traffic: Any = "auto"
    traffic_steps: int | None = None


KEYS = parse.keys(
    _Options,
    *("input", "resume", "survey", "scenario", "detector", "window", "fronthaul"),
    training=TrainingSettings,
    ranges=Ranges,
    trainer=lightning.Trainer,
)


def _data(settings: parse.Settings, placement: Placement) -> dict[str, Any]:
    """The arguments of `train` that say what it trains on."""
    if not settings.get("input"):
        return {"scenario": parse.simulator(type(settings)(settings, device=str(placement.device)))}
    usual = parse.scenario_values(settings) == scenario_file("antennas")
    require(usual, "input brings its own network, so scenario and its settings would have no effect; leave them out")
    return {key: settings.get(key) for key in ("input", "survey", "names", "axes", "seed")}


def _trainee(settings: parse.Settings, overrides: Invocation) -> dict[str, Any]:
    """The arguments of `train` that say what it trains. The seed also decides the first weights of a user's parts."""
    config, traffic = overrides.named(settings["detector"]), settings.get("traffic", "auto")
    overrides.allow_imports()
    with own_streams(settings["seed"], "first weights"):
        detector = parse.detector(config) if "_target_" in config else parse.detector_arguments(config)
        if isinstance(traffic, dict):
            require("_target_" in traffic, "traffic's config needs the _target_ of your TrafficModel")
            traffic = parse.instantiated(traffic, "traffic")
    return {"detector": detector, "traffic": traffic}


@own_settings()
def run(settings: parse.Settings, overrides: Invocation) -> float | None:
    """Returns the validation EDR, for Hydra's sweepers to minimise."""
    # Without its key, Lightning's own default holds.
    trainer = {"gradient_clip_val": None, **settings["trainer"]}
    for key in ("callbacks", "logger", "strategy", "plugins", "profiler"):
        if isinstance(trainer.get(key), dict | list):
            overrides.allow_imports()
            trainer[key] = parse.instantiated(trainer[key], f"trainer.{key}")
    parse.hardware(settings)
    placement = Placement.of(settings["device"], trainer)
    require(
        not (overrides.sweeping and placement.reruns_the_command),
        "ddp starts the whole command again for each device, so a sweep needs trainer.strategy=ddp_spawn, "
        "or on Slurm a task for each device: hydra.launcher.tasks_per_node",
    )
    prepare_cublas(trainer)
    repeated = [item for item in overrides if not item.startswith(_WHERE)]
    result = train(
        **_data(settings, placement),
        device=placement.devices[0],
        resume=settings["resume"],
        window=parse.window(settings),
        fronthaul=parse.fronthaul(settings),
        ranges=parse.build(Ranges, settings["ranges"], "ranges.") if settings.get("ranges") else None,
        training=parse.stated(TrainingSettings, settings["training"], "training."),
        trainer=trainer,
        command=shlex.join(["python", "train.py", *overrides.composer.flags(), *repeated]),
        **vars(parse.build(_Options, settings)) | _trainee(settings, overrides),
    )
    return result.edr if result else None
