"""The ``version_N`` folder of each run, and which of them a resumed run continues."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from unfolded_gamp import slurm
from unfolded_gamp.atomic import prepare_folder, replacing
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.checkpoints import ENTRY, load_checkpoint, read_checkpoint
from unfolded_gamp.errors import InputError, require, warn
from unfolded_gamp.model.saved.parts import CannotBuild
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.training.damage import BEST, LAST, copy, damage_of, is_sound, mend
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


def run_folder(output_dir: Path, last: Path | None, mark: str | None = None) -> Path:
    """That of the ``last`` checkpoint where a run resumes in place, and otherwise a new one.

    Args:
        mark: the name of an empty file, by which a requeued job will find the folder. See `Request.job_mark`.
    """
    if last is not None and resumes_in_place(output_dir, last):
        folder = last.parent
        prepare_folder(folder)
        mend(folder)
    else:
        folder = claim_version(output_dir)
        if last is not None and _is_best_up_to(last.with_name(BEST), last):
            copy(last.with_name(BEST), folder / BEST)
    if mark is not None:
        with replacing(folder / mark) as temporary:
            temporary.touch()
    return folder


def _is_best_up_to(best: Path, last: Path) -> bool:
    if last.name not in (LAST, BEST) or not is_sound(best):
        return False
    same_run = _provenance(best).get("settings") == _provenance(last).get("settings")
    return same_run and read_checkpoint(best)["global_step"] <= read_checkpoint(last)["global_step"]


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

    def job_mark(self, resume: bool | str | Path) -> str | None:
        """The same where a Slurm job asks for this again, after a requeue. None outside Slurm."""
        if (job := slurm.job_id()) is None:
            return None
        asked = [self.settings, self.recipe(), resume]
        return f".job-{job}-{hashlib.sha256(json.dumps(asked, default=str).encode()).hexdigest()[:12]}"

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
        require("settings" in provenance, f"{path} does not say what it was trained on")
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
        """The checkpoint to continue, if any. A requeued job continues its own run, whatever ``resume`` says."""
        if (mark := self.job_mark(resume)) is not None and slurm.may_have_run_before():
            own = _newest_first(path.parent for path in output_dir.glob(f"version_*/{mark}"))
            if path := next(self._without_conflicts(own), None):
                return path
        if not resume:
            return None
        if resume == "auto":
            found = _newest_first(output_dir.glob("version_*"))
            return next(self._without_conflicts(filter(self._has_same_recipe, found)), None)
        found = _newest_first(output_dir.glob("version_*")) if resume is True else _named(str(resume))
        require(found, f"resume=true, but {output_dir} holds no version_*/last.ckpt that can be used")
        fitting = None
        for path in self._without_conflicts(found, passes_over=len(found) > 1):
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

    def _without_conflicts(self, paths: Iterable[Path], *, passes_over: bool = True) -> Iterator[Path]:
        """If it ``passes_over`` a run that does not load, that is a warning."""
        for path in paths:
            try:
                fits = not any(self.conflicts(path))
            except InputError as error:
                if isinstance(error, CannotBuild) or not passes_over:
                    raise
                warn(f"{error}, so that run is passed over")
                continue
            if fits:
                yield path

    def _has_same_recipe(self, path: Path) -> bool:
        """On any device, if there are as many ranks. Earlier releases did not always record how many."""
        saved = _provenance(path).get("recipe")
        if not saved:
            return False
        ranks = saved["trainer"].get("devices")
        if type(ranks) is int and ranks > 0 and ranks != self.trainer.get("devices"):
            return False
        saved, *asked = (
            each | {"trainer": _without_hardware(each["trainer"])}
            for each in (saved, self.recipe(), self.recipe(released=True))
        )
        return saved in asked


def _without_hardware(trainer: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in trainer.items() if key not in ("accelerator", "devices")}


def _newest_first(folders: Iterable[Path]) -> list[Path]:
    """The checkpoint from which each run could go on: its last.ckpt, or where that is damaged its best.ckpt."""
    found = []
    for folder in folders:
        last, best = folder / LAST, folder / BEST
        if not os.path.lexists(last):
            continue
        if (damage := damage_of(last)) is None:
            found.append(last)
        elif is_sound(best):
            warn(f"{last} {damage}, so that run can go on only from {BEST}")
            found.append(best)
        else:
            warn(f"{last} {damage}, so that run is passed over")
    return sorted(found, key=lambda path: -path.stat().st_mtime)


def _named(resume: str) -> list[Path]:
    """A run's folder stands for its newest sound checkpoint, and a file only for itself."""
    named = Path(resume).expanduser()
    path = named / LAST if named.is_dir() else named
    if path.name == LAST and path.is_file() and (damage := damage_of(path)):
        best = path.with_name(BEST)
        require(is_sound(best), f"{path} {damage}, and its run has no sound {BEST} to go on from")
        require(named.is_dir(), f"{path} {damage}; go on from an earlier step with resume={best}")
        return _newest_first([named])
    return [path]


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
