"""The ``version_N`` folder of each run, and which of them a resumed run continues."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from unfolded_gamp.atomic import prepare_folder
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.checkpoints import ENTRY, load_checkpoint, read_checkpoint
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.training.settings import LATER_DEFAULTS, TrainingSettings, without_later_defaults
from unfolded_gamp.training.traffic_progress import is_before_layers
from unfolded_gamp.training.trainee import PARTS, UNFOLDED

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
        load: reads a checkpoint, with the parts that were given.
        default_training, default_steps: the detector's own, for a new run.
    """

    settings: dict[str, Any]
    training: dict[str, Any]
    detector: dict[str, Any]
    checkpoint: str | None
    trainer: dict[str, Any]
    load: Callable[[Path], Detector] = load_checkpoint
    default_training: dict[str, Any] = field(default_factory=dict)
    default_steps: int = DEFAULT_STEPS

    def recipe(self, released: bool = False) -> dict[str, Any]:
        """With ``settings``, what two runs share if they are the same run. A ``released`` one had other defaults."""
        training = TrainingSettings(**self.default_training | self.training).recorded()
        if released:
            del training["start"]
            training = without_later_defaults(training | _RELEASED_TRAINING | self.training)
        steps = _RELEASED_STEPS if released else self.default_steps
        plain = {key: value for key, value in self.trainer.items() if isinstance(value, int | float | str)}
        trainer = {"max_steps": steps, **plain}
        return {"training": training, "detector": self.detector, "checkpoint": self.checkpoint, "trainer": trainer}

    def resumed_recipe(self, provenance: Mapping[str, Any]) -> dict[str, Any]:
        """A resumed run keeps its own value of whatever is left unsaid."""
        released = "start" not in provenance
        asked = self.recipe(released)
        own = provenance.get("recipe", asked)
        steps = {} if released or "max_steps" in self.trainer else {"max_steps": own["trainer"]["max_steps"]}
        training = without_later_defaults(own["training"] | self.training)
        return own | {"training": training, "trainer": asked["trainer"] | steps}

    def conflicts(self, path: Path) -> Iterator[str]:
        """The settings in which the run at ``path`` differs, and which a resumed run cannot change."""
        content = read_checkpoint(path)
        resumable = "optimizer_states" in content or is_before_layers(content)
        require(resumable, f"{path} has no optimiser state; use it as checkpoint=")
        provenance = content[ENTRY].get("provenance", {})
        # These come first, since the file of other parts may not load at all.
        if other_parts := list(self._other_parts(provenance.get("recipe", {}).get("detector", {}))):
            yield from other_parts
        else:
            yield from self._other_settings(content, provenance, self.load(path).describe())

    def _other_parts(self, saved: Mapping[str, Any]) -> Iterator[str]:
        if (own := saved.get("name", UNFOLDED)) != (asked := self.detector.get("name", UNFOLDED)):
            yield f"another detector ({own}, not {asked})"
        for key in PARTS:
            if key in self.detector and saved.get(key) != self.detector[key]:
                name = key if key == "traffic" else f"detector.{key}"
                yield f"another {name} ({saved.get(key)}, not {self.detector[key]})"

    def _other_settings(
        self, content: Mapping[str, Any], provenance: Mapping[str, Any], detector: Mapping[str, Any]
    ) -> Iterator[str]:
        recipe = provenance.get("recipe", {})
        # A setting that is newer than the checkpoint had its default.
        saved = _flat({"scenario": Scenario().settings(), "fronthaul": asdict(Fronthaul()), "detector": detector})
        saved |= {"data": None, "ranges.snr_db": None} | _flat(provenance["settings"])
        saved |= _flat({"detector": recipe.get("detector", {})})
        training = LATER_DEFAULTS | recipe.get("training", {})
        saved |= {f"training.{key}": training[key] for key in LATER_DEFAULTS}
        if recipe:
            saved["training.learning_rate"] = training["learning_rate"]
        if "optimizer_states" in content and "start" not in provenance:
            saved["training.learning_rate"] = content["optimizer_states"][0]["param_groups"][0]["initial_lr"]
        if self.training.get("start", "auto") != "auto":
            saved["training.start"] = provenance.get("start", "auto")
        if recipe:
            saved["checkpoint"] = recipe["checkpoint"]
            saved["trainer.accumulate_grad_batches"] = recipe["trainer"].get("accumulate_grad_batches", 1)
        if saved["scenario.recording"]:
            del saved["scenario.pilot_length"], saved["scenario.antennas"]
        asked = _flat({**self.settings, "training": self.training, "detector": self.detector})
        asked.setdefault("ranges.snr_db", None)
        if training["layer_by_layer"] and "max_steps" in self.trainer:
            # They decide which layer a step trains.
            key = "trainer.max_steps, which training.layer_by_layer fixes"
            saved[key], asked[key] = recipe["trainer"]["max_steps"], self.trainer["max_steps"]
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
                if without_later_defaults(self.training).items() <= its_training.items():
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
