"""A run that trains nothing but a traffic model: without labels, or for a detector that has no parameters."""

from pathlib import Path

from unfolded_gamp.detectors.checkpoints import save_checkpoint
from unfolded_gamp.training.events import EventFiles
from unfolded_gamp.training.folders import run_folder
from unfolded_gamp.training.summary import data_lines, traffic_lines
from unfolded_gamp.training.traffic_dashboard import TrafficDashboard
from unfolded_gamp.training.traffic_stage import TrafficStage
from unfolded_gamp.training.trained import Trained


def train_traffic_alone(
    stage: TrafficStage, output_dir: Path, last: Path | None, *, logs: bool, mark: str | None
) -> Trained:
    """The layers stay as they are."""
    folder, detector, events, say = run_folder(output_dir, last, mark), stage.detector, EventFiles(), stage.say
    say("\n".join(data_lines(stage.source)))
    if not stage.source.labelled:
        say("The layers need labels, and are not trained. If input has some, name them with names.activity=NAME.")
    if last and not stage.resumed:
        say(f"{last} already has the trained traffic model, so nothing was trained")
    else:
        if last:
            say(f"Resuming {last}")
        stage.run(folder / "last.ckpt", TrafficDashboard(folder if logs else None, events))
    save_checkpoint(folder / "detector.ckpt", detector)
    say("\n".join(traffic_lines(detector)))
    say(f"Wrote detector.ckpt in {folder}, with the traffic model and the layers as they were")
    if logs:
        say(events.closing_line(output_dir))
    return Trained(detector, folder, None)
