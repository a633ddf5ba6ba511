"""The evaluate command."""

from collections.abc import Sequence

from unfolded_gamp.cli import settings as parse
from unfolded_gamp.detectors.checkpoints import NEUTRAL, UNTRAINED, load_checkpoint
from unfolded_gamp.errors import require
from unfolded_gamp.evaluation.studies import Study
from unfolded_gamp.evaluator import EvaluationOptions, evaluate


def run(settings: parse.Settings, overrides: Sequence[str]) -> None:
    options = parse.build(EvaluationOptions, settings)
    study = parse.build(Study, settings["study"], "study.") if settings.get("study") else None
    if study:
        for item in overrides:
            ignored = item.startswith(("detector", "compare=", "false_alarm=", "learn=", "frames="))
            require(not ignored, f"{item} has no effect on a study; choose with study.detectors=[...]")
    elif options.checkpoint not in (None, NEUTRAL, UNTRAINED):
        settings = _as_trained(settings, overrides, str(options.checkpoint))
        if options.compare is None and settings["detector"]["name"] != "unfolded":
            options.compare = ["analytic", "unfolded"]
    simulator, detector = parse.simulator(settings), vars(parse.detector_options(settings))
    window, fronthaul = parse.window(settings), parse.fronthaul(settings)
    evaluate(simulator, detector, study=study, window=window, fronthaul=fronthaul, **vars(options))


def _as_trained(settings: parse.Settings, overrides: Sequence[str], checkpoint: str) -> parse.Settings:
    """A named checkpoint brings its scenario, window and fronthaul, wherever the user has not said otherwise."""
    trained = load_checkpoint(checkpoint).provenance.get("settings", {})
    given = {item.partition("=")[0].lstrip("+") for item in overrides}
    merged = dict(settings)
    for group in {"scenario", "window", "fronthaul"} & trained.keys() - given:
        merged[group] = settings[group] | {
            key: value for key, value in trained[group].items() if f"{group}.{key}" not in given
        }
    return merged
