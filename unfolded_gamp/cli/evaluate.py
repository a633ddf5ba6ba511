"""The evaluate command."""

from functools import partial

from unfolded_gamp.api.evaluation import EvaluationOptions, evaluate
from unfolded_gamp.cli import settings as parse
from unfolded_gamp.cli.invocation import Invocation
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import DETECTORS
from unfolded_gamp.detectors.checkpoints import NEUTRAL, UNTRAINED, load_checkpoint
from unfolded_gamp.errors import require
from unfolded_gamp.evaluation.studies import Study


def run(settings: parse.Settings, overrides: Invocation) -> None:
    options = parse.build(EvaluationOptions, settings)
    study = parse.build(Study, settings["study"], "study.") if settings.get("study") else None
    if study:
        for item in overrides:
            ignored = item.startswith(("detector", "compare=", "false_alarm=", "learn=", "frames="))
            require(not ignored, f"{item} has no effect on a study; choose with study.detectors=[...]")
    elif options.checkpoint not in (None, NEUTRAL, UNTRAINED):
        settings = _as_trained(settings, overrides.given(), str(options.checkpoint))
        if options.compare is None and settings["detector"].get("name") != "unfolded":
            options.compare = ["analytic", "unfolded"]

    def own(name: str, iterations: int | None = None) -> Detector:
        return parse.detector(overrides.detector_config(name), iterations=iterations)

    config = settings["detector"]
    evaluate(
        parse.simulator(settings),
        parse.detector(config) if "_target_" in config else parse.detector_options(config),
        detectors={name: partial(own, name) for name in overrides.detector_names() if name not in DETECTORS},
        study=study,
        window=parse.window(settings),
        fronthaul=parse.fronthaul(settings),
        **vars(options),
    )


def _as_trained(settings: parse.Settings, given: set[str], checkpoint: str) -> parse.Settings:
    """A named checkpoint brings its scenario, window and fronthaul, wherever the user has not said otherwise."""
    trained = load_checkpoint(checkpoint).provenance.get("settings", {})
    merged = dict(settings)
    for group in {"scenario", "window", "fronthaul"} & trained.keys() - given:
        merged[group] = settings[group] | {
            key: value for key, value in trained[group].items() if f"{group}.{key}" not in given
        }
    return merged
