"""The evaluate command."""

from functools import partial

from unfolded_gamp.api.evaluation import EvaluationOptions, evaluate, saved_or_learn
from unfolded_gamp.cli import settings as parse
from unfolded_gamp.cli.invocation import Invocation
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import DETECTORS, takes_checkpoint
from unfolded_gamp.detectors.checkpoints import NEUTRAL, UNTRAINED
from unfolded_gamp.errors import require
from unfolded_gamp.evaluation.learned_site import gains_for
from unfolded_gamp.evaluation.studies import Study, require_kept
from unfolded_gamp.io.checkpoint_files import checkpoint_files

KEYS = parse.keys(EvaluationOptions, "survey", "model", "scenario", "detector", "window", "fronthaul", study=Study)
KEYS["checkpoint"] = "str | list[str]"


def run(settings: parse.Settings, overrides: Invocation) -> None:
    settings = parse.with_own_traffic(settings)
    options = parse.build(EvaluationOptions, settings)
    config = settings["detector"]
    study = parse.build(Study, settings["study"], "study.") if settings.get("study") else None
    require(settings.get("study") != {}, "the study's file is empty")
    if study:
        usual = config == overrides.detector_config("unfolded")
        require(usual, "detector has no effect on a study; choose with study.detectors=[...]")
    detector = parse.detector(config) if "_target_" in config else parse.detector_arguments(config)
    if not study and options.compare is None and options.checkpoint not in (None, NEUTRAL, UNTRAINED):
        under_test = detector if isinstance(detector, Detector) else detector["name"]
        if not takes_checkpoint(under_test, checkpoint_files(options.checkpoint)[0]):
            options.compare = ["analytic", "unfolded"]

    def configured(name: str, iterations: int | None = None) -> Detector | parse.Settings:
        config = overrides.detector_config(name)
        ours = "_target_" not in config and (
            name in DETECTORS or config.get("name") == "unfolded" or parse.label(config, name)
        )
        return parse.detector_arguments(config) if ours else parse.detector(config, iterations=iterations)

    options.label = options.label or parse.label(config, overrides.own_detector_file())
    model = saved_or_learn(None if settings.get("model") is None else str(settings["model"]))
    simulator = parse.simulator(settings, default_gains=gains_for(model))
    if study:
        require_kept(study, simulator.scenario, overrides.scenario_changes())
    evaluate(
        simulator,
        detector,
        detectors={name: partial(configured, name) for name in overrides.detector_names()},
        study=study,
        model=model,
        window=parse.window(settings),
        fronthaul=parse.fronthaul(settings),
        **vars(options),
    )
