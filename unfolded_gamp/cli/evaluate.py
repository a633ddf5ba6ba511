"""The evaluate command."""

from functools import partial

from unfolded_gamp.api.evaluation import EvaluationOptions, evaluate
from unfolded_gamp.cli import settings as parse
from unfolded_gamp.cli.invocation import Invocation
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import DETECTORS
from unfolded_gamp.detectors.checkpoints import NEUTRAL, UNTRAINED
from unfolded_gamp.errors import require
from unfolded_gamp.evaluation.studies import Study, require_kept

KEYS = parse.keys(EvaluationOptions, "survey", "scenario", "detector", "window", "fronthaul", study=Study)


def run(settings: parse.Settings, overrides: Invocation) -> None:
    options = parse.build(EvaluationOptions, settings)
    config = settings["detector"]
    study = parse.build(Study, settings["study"], "study.") if settings.get("study") else None
    require(settings.get("study") != {}, "the study's file is empty")
    has_checkpoint = options.checkpoint not in (None, NEUTRAL, UNTRAINED)
    if study:
        usual = config == overrides.detector_config("unfolded")
        require(usual, "detector has no effect on a study; choose with study.detectors=[...]")
    elif has_checkpoint and options.compare is None and config.get("name") != "unfolded":
        options.compare = ["analytic", "unfolded"]

    def configured(name: str, iterations: int | None = None) -> Detector | parse.Settings:
        config = overrides.detector_config(name)
        ours = name in DETECTORS and "_target_" not in config
        return parse.detector_arguments(config) if ours else parse.detector(config, iterations=iterations)

    simulator = parse.simulator(settings)
    if study:
        require_kept(study, simulator.scenario, overrides.scenario_changes())
    evaluate(
        simulator,
        parse.detector(config) if "_target_" in config else parse.detector_arguments(config),
        detectors={name: partial(configured, name) for name in overrides.detector_names()},
        study=study,
        window=parse.window(settings),
        fronthaul=parse.fronthaul(settings),
        **vars(options),
    )
