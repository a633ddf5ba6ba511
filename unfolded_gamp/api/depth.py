"""The trained detectors of a study of depth."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.detectors.checkpoints import save_checkpoint
from unfolded_gamp.detectors.unfolded import UnfoldedDetector
from unfolded_gamp.errors import counted
from unfolded_gamp.evaluation.agreement import first_found, offer
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.hardware import resolve_dtype
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.system.simulator import Simulator


def trainer_for_depths(
    simulator: Simulator,
    receiver: Receiver,
    steps: int,
    folder: Path,
    dtype: Any,
    *,
    say: Callable[[str], Any],
    others: Sequence[Path] = (),
    with_others: bool = False,
) -> Callable[[int], Detector]:
    """What trains ``unfolded`` at a depth, in ``folder``. A finished run with the same settings is used again.

    Args:
        others: further folders, in which a shard may have left its detector.
        with_others: this is one of several shards or points, which all take the detector of the first to finish.
    """

    def agreed(depth: int) -> Detector:
        untrained = Receiver(UnfoldedDetector(iterations=depth), receiver.window, receiver.fronthaul)
        alone = Experiment(simulator, [Arm("", untrained)], dtype=resolve_dtype(dtype))
        name = Path(f"depth_{depth}-{steps}-{alone.fingerprint}", "shared.ckpt")
        if (found := first_found(name, [folder, *others])) is not None:
            return make_detector("unfolded", found)
        own = trained(depth)
        if with_others and not offer(folder / name, lambda path: save_checkpoint(path, own)):
            return make_detector("unfolded", folder / name)
        return own

    def trained(depth: int) -> Detector:
        from unfolded_gamp.training.run import train  # Lightning takes seconds to import

        say(f"Training unfolded at depth {depth} for {counted(steps, 'step')}, in {folder / f'depth_{depth}'}")
        run = train(
            simulator,
            iterations=depth,
            output_dir=folder / f"depth_{depth}",
            resume="auto",
            window=replace(receiver.window, streaming=False),
            fronthaul=receiver.fronthaul,
            trainer={"max_steps": steps, "logger": False, "enable_progress_bar": False},
            dtype=dtype,
            traffic="markov",
            command="evaluate.py study=depth",
            say=lambda _: None,
        )
        assert run is not None
        return run.detector

    return agreed
