"""The ``version_N`` folder of each run, and which of them a resumed run continues."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from itertools import count
from pathlib import Path
from typing import Any

from unfolded_gamp.atomic import prepare_folder
from unfolded_gamp.detectors.checkpoints import ENTRY, load_checkpoint, read_checkpoint
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.parts import describe_part
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.training.module import TrainingSettings
from unfolded_gamp.training.traffic_progress import is_before_layers

DEFAULT_STEPS = 60
# The defaults of the releases without ``training.start``, which their runs keep.
_RELEASED_TRAINING, _RELEASED_STEPS = {"validate_every": 50}, 300


def claim_version(output_dir: Path) -> Path:
    """A new folder. Creating it is the claim, so jobs that start together never share one."""
    prepare_folder(output_dir)
    numbers = (path.name.removeprefix("version_") for path in output_dir.glob("version_*"))
    candidates = count(max((int(number) + 1 for number in numbers if number.isdecimal()), default=0))
    while True:
        folder = output_dir / f"version_{next(candidates)}"
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"cannot write in {output_dir}: {error.strerror}") from None
        return folder


def resumes_in_place(output_dir: Path, last: Path) -> bool:
    return last.resolve().parent.parent == output_dir.resolve()


def run_folder(output_dir: Path, last: Path | None) -> Path:
    """That of the ``last`` checkpoint where a run resumes in place, and otherwise a new one."""
    if last is None or not resumes_in_place(output_dir, last):
        return claim_version(output_dir)
    prepare_folder(last.parent)
    return last.parent


@dataclass
class Request:
    """What a run was asked to be, as plain data.

    Attributes:
        settings: the seed, scenario, window, fronthaul, ranges and a digest of the user's data, which decide the draws.
        training, detector: those of their settings that were given.
        checkpoint: where the parameters start.
    """

    settings: dict[str, Any]
    training: dict[str, Any]
    detector: dict[str, Any]
    checkpoint: str | None
    trainer: dict[str, Any]

    def recipe(self, released: bool = False) -> dict[str, Any]:
        """With ``settings``, what two runs share if they are the same run. A ``released`` one had other defaults."""
        training = vars(TrainingSettings(**self.training))
        if released:
            del training["start"]
            training = training | _RELEASED_TRAINING | self.training
        steps = _RELEASED_STEPS if released else DEFAULT_STEPS
        plain = {key: value for key, value in self.trainer.items() if isinstance(value, int | float | str)}
        trainer = {"max_steps": steps, **plain}
        detector = {key: describe_part(value) if key == "prior" else value for key, value in self.detector.items()}
        return {"training": training, "detector": detector, "checkpoint": self.checkpoint, "trainer": trainer}

    def resumed_recipe(self, provenance: Mapping[str, Any]) -> dict[str, Any]:
        """A resumed run keeps its own value of whatever is left unsaid."""
        released = "start" not in provenance
        asked = self.recipe(released)
        own = provenance.get("recipe", asked)
        steps = {} if released or "max_steps" in self.trainer else {"max_steps": own["trainer"]["max_steps"]}
        return own | {"training": own["training"] | self.training, "trainer": asked["trainer"] | steps}

    def conflicts(self, path: Path) -> Iterator[str]:
        """The settings in which the run at ``path`` differs, and which a resumed run cannot change."""
        content = read_checkpoint(path)
        detector = load_checkpoint(path, prior=self.detector.get("prior"))
        resumable = "optimizer_states" in content or is_before_layers(content)
        require(resumable, f"{path} has no optimiser state; use it as checkpoint=")
        recipe = detector.provenance.get("recipe", {})
        # A setting that is newer than the checkpoint had its default.
        saved = _flat(
            {"scenario": Scenario().settings(), "fronthaul": asdict(Fronthaul()), "detector": detector.describe()}
        )
        saved |= _flat(detector.provenance["settings"])
        saved |= _flat({"detector": {"prior": None, **recipe.get("detector", {})}})
        saved.setdefault("data", None)
        if is_before_layers(content):
            saved["training.learning_rate"] = recipe["training"]["learning_rate"]
        else:
            saved["training.learning_rate"] = content["optimizer_states"][0]["param_groups"][0]["initial_lr"]
        if self.training.get("start", "auto") != "auto":
            saved["training.start"] = detector.provenance.get("start", "auto")
        if recipe:
            saved["checkpoint"] = recipe["checkpoint"]
            saved["trainer.accumulate_grad_batches"] = recipe["trainer"].get("accumulate_grad_batches", 1)
        if saved["scenario.recording"]:
            del saved["scenario.pilot_length"], saved["scenario.antennas"]
        asked = _flat({**self.settings, "training": self.training, "detector": self.recipe()["detector"]})
        asked["trainer.accumulate_grad_batches"] = self.trainer.get("accumulate_grad_batches", 1)
        if self.checkpoint is not None:
            asked["checkpoint"] = self.checkpoint
        for key, value in asked.items():
            if saved.get(key, value) == value:
                continue
            yield "other samples, labels or pilots" if key == "data" else f"another {key} ({saved[key]}, not {value})"

    def resumable(self, resume: bool | str | Path, output_dir: Path) -> Path | None:
        """The last.ckpt to continue, if any."""
        if not resume:
            return None
        found = sorted(output_dir.glob("version_*/last.ckpt"), key=lambda path: -path.stat().st_mtime)
        if resume == "auto":
            for path in found:
                same_recipe = _provenance(path).get("recipe") in (self.recipe(), self.recipe(released=True))
                if same_recipe and not any(self.conflicts(path)):
                    return path
            return None
        if resume is not True:
            path = Path(str(resume)).expanduser()
            found = [path / "last.ckpt" if path.is_dir() else path]
        require(found, f"resume=true, but {output_dir} holds no version_*/last.ckpt")
        fitting = None
        for path in found:
            if not any(self.conflicts(path)):
                # The jobs of a sweep share a folder, and each continues its own run.
                its_training = _provenance(path).get("recipe", {}).get("training", self.training)
                if self.training.items() <= its_training.items():
                    return path
                fitting = fitting or path
        if fitting is None:
            raise InputError(
                f"{found[0]} was trained with {next(self.conflicts(found[0]))}; start from it with checkpoint= in "
                f"place of resume=, or repeat the overrides of: {_provenance(found[0])['command']}"
            )
        return fitting


def _provenance(path: Path) -> dict[str, Any]:
    return read_checkpoint(path)[ENTRY].get("provenance", {})


def _flat(groups: Mapping[str, Any]) -> dict[str, Any]:
    """Each group's settings under their dotted names, and under its own name whether it is set."""
    flat: dict[str, Any] = {}
    for name, group in groups.items():
        if isinstance(group, dict):
            flat |= {name: "set", **{f"{name}.{key}": value for key, value in group.items()}}
        else:
            flat[name] = group
    return flat
