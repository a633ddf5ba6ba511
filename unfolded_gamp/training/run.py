"""`train`, which reads its arguments: what is trained, on what, and whether an earlier run goes on."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import SLURMEnvironment

from unfolded_gamp import slurm
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.baselines.tied import TiedBaseline
from unfolded_gamp.detectors.traffic_choice import AUTO
from unfolded_gamp.errors import require
from unfolded_gamp.hardware import resolve_dtype
from unfolded_gamp.io.recordings import as_recording
from unfolded_gamp.io.scenarios import as_simulator, detector_keywords
from unfolded_gamp.keywords import checked
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.scenario import DATA_FIELDS, Scenario
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.training import tied
from unfolded_gamp.training.checks import require_only_traffic_settings
from unfolded_gamp.training.draws import DrawSource, Ranges
from unfolded_gamp.training.folders import Request
from unfolded_gamp.training.input_check import check_input
from unfolded_gamp.training.job import Job
from unfolded_gamp.training.placement import Placement, plugins_of
from unfolded_gamp.training.process import own_settings, prepare_cublas
from unfolded_gamp.training.recorded import RecordedSource
from unfolded_gamp.training.settings import TrainingSettings
from unfolded_gamp.training.sources import recorded_source, simulated_source
from unfolded_gamp.training.traffic_steps import count_traffic_steps, trains_traffic
from unfolded_gamp.training.trained import Trained
from unfolded_gamp.training.trainee import UNFOLDED, Trainee
from unfolded_gamp.workers import using_cores


@checked(
    detector_keywords,
    scenario=Scenario,
    detector=detector_keywords,
    window=Window,
    fronthaul=Fronthaul,
    ranges=Ranges,
    training=TrainingSettings,
    trainer=lightning.Trainer,
)
@own_settings()
def train(
    scenario: Simulator | Scenario | Recording | str = "antennas",
    *,
    detector: Detector | Mapping[str, Any] | str = UNFOLDED,
    recording: Recording | str | Path | None = None,
    output_dir: str | Path = "outputs/train",
    checkpoint: str | Path | None = None,
    resume: bool | str | Path = False,
    window: Window | None = None,
    fronthaul: Fronthaul | None = None,
    ranges: Ranges | None = None,
    training: Mapping[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "float32",
    workers: int | str = "auto",
    survey: str | Path | None = None,
    names: Mapping[str, Any] | None = None,
    axes: Mapping[str, Any] | None = None,
    traffic: TrafficModel | str = AUTO,
    traffic_steps: int | None = None,
    command: str = "unfolded_gamp.train",
    say: Callable[[str], Any] = print,
    **options: Any,
) -> Trained | None:
    """Train whatever a detector has of parameters. The arguments are the settings of conf/train.yaml.

    Parts and detectors that you give are copied, and stay as they are. The trained ones are in the result.

    Args:
        scenario: a `Simulator` brings its own ``seed``, and its ``device`` unless you choose one. A `Recording` is
            taken as ``recording``.
        detector: a name, the arguments of `make_detector`, or a built one, which starts from what it holds.
            ``lista`` is tied to the pilots, so a family's are drawn once, with ``scenario.pilot_seed=0`` by default.
        recording: the command's ``input``. Its own samples and ``activity`` are trained on, in place of a scenario's.
            It gets the fit check of `detect`, and is refused if its signals contradict its model or its labels.
        traffic: ``learn`` trains a traffic model too, and ``markov`` does not. ``auto`` does where the scenario's
            traffic is not Markov, or a recording is long enough. A `TrafficModel` is trained in place of ours.
        trainer: arguments of `lightning.Trainer`. Its ``accelerator`` and ``devices`` decide what ``device=auto`` is.
            Several devices work from a notebook too, with classes that it defines.
        command: how to repeat the run, for the checkpoint's provenance.
        say: gets what the command prints.
        options: the detector's, such as ``iterations=20``, ``prior=MyDenoiser()`` or ``model=Model(...)``.

    Returns:
        The result on rank 0, and None on the others.

    Raises:
        Interrupted: after SIGTERM or Ctrl-C, once last.ckpt is saved. Under Slurm, SIGUSR1 and submitit's signal do
            the same and requeue the job, which then continues its run whatever ``resume`` says.
        InputError: also where a write fails. If that is the dashboard's, the training is finished and saved first.
    """
    window, fronthaul = window or Window(), fronthaul or Fronthaul()
    output_dir = Path(output_dir).expanduser()
    trainee = Trainee.of(detector, traffic, {**options, "checkpoint": checkpoint or None})
    trainer, dtype = _trainer_and_dtype(trainer, dtype)
    if isinstance(scenario, Recording):
        require(recording is None, "train was given a recording twice, by position and by name")
        scenario, recording = "antennas", scenario
    placement = Placement.of(device, trainer, scenario.device if isinstance(scenario, Simulator) else None)
    prepare_cublas(trainer)
    device, trainer["devices"] = placement.device, len(placement.devices)
    training = stated = {key: value for key, value in (training or {}).items() if value is not None}
    if recording is None:
        simulator = as_simulator(scenario, seed, device, survey=survey, names=names, axes=axes)
        if simulator.device != device:
            simulator = replace(simulator, device=device)
        if isinstance(trainee.built, TiedBaseline):
            simulator = _with_fixed_pilots(trainee.built, simulator, ranges, say)
        source = simulated_source(simulator, window, dtype, ranges)
    else:
        require(scenario == "antennas" and not ranges, "input brings its own network; leave out scenario and ranges")
        reading: dict[str, Any] = {"survey": survey, "names": names, "axes": axes}
        source, training = recorded_source(
            recording, window, training, seed=seed, device=device, dtype=dtype, **reading
        )

    with_traffic = trains_traffic(traffic, trainee, source, fronthaul)
    traffic_alone = not (source.labelled and trainee.has_parameters)
    if traffic_alone:
        advice = "use detector=unfolded, or give it a part with an nn.Parameter"
        require(with_traffic, f"detector={trainee.name} has nothing to train; {advice}")
        require_only_traffic_settings(trainee, stated, devices=placement.ranks)
        traffic_steps = traffic_steps or trainer.get("max_steps")
    settings = _settings(source, window, fronthaul)
    if steps := count_traffic_steps(traffic_steps, with_traffic):
        settings["traffic"] = {"steps": steps}
    request = Request(settings, training, trainee.described, trainee.checkpoint, trainer, load=trainee.resumed)
    if isinstance(trainee.built, TiedBaseline):
        Receiver(trainee.built, window, fronthaul)  # refuses what it could not be run with
        request = _tie(trainee.built, source, request)
    job = Job(
        trainee=trainee,
        request=request,
        placement=placement,
        last=request.resumable(resume, output_dir),
        mark=request.job_mark(resume),
        source=source,
        window=window,
        fronthaul=fronthaul,
        read_input=partial(as_recording, recording or "", names, axes, default_gains=None),
        say=say,
    )
    _say_what_slurm_means(job, output_dir)
    with slurm.requeueing(*_own_notices(trainer)), using_cores(workers, device):
        if isinstance(source, RecordedSource):
            check_input(source, trains_traffic=with_traffic, progress=trainer.get("enable_progress_bar", True))
        return job.train_traffic(output_dir, command) if traffic_alone else job.train_detector(output_dir, command)


def _say_what_slurm_means(job: Job, output_dir: Path) -> None:
    if slurm.was_requeued() and job.last is None and job.placement.speaks:
        job.say(f"Job {slurm.job_id()} was requeued, but {output_dir} holds nothing of this run, so it starts anew")
    if job.placement.ranks == 1 and (tasks := slurm.count_tasks()) > 1:
        job.say(
            f"srun has started {tasks} tasks, and each trains by itself. For one training, give it one task, or set "
            "trainer.devices to the tasks on a node"
        )


def _own_notices(trainer: Mapping[str, Any]) -> list[int]:
    """The signals on which a user's own plugin would requeue, with a checkpoint that no run continues."""
    plugins = [each for each in plugins_of(trainer) if isinstance(each, SLURMEnvironment) and each.auto_requeue]
    return [each.requeue_signal for each in plugins if each.requeue_signal is not None]


def _with_fixed_pilots(
    detector: TiedBaseline, simulator: Simulator, ranges: Ranges | None, say: Callable[[str], Any]
) -> Simulator:
    require(
        ranges is None or not ranges.varies_pilots,
        f"detector={detector.name} is tied to its pilots, so ranges can vary only antennas, p_active and snr_db",
    )
    fixed = tied.with_pilots_for(detector, simulator)
    if fixed is not simulator:
        say(tied.pilots_line(detector.name, fixed))
    return fixed


def _tie(detector: TiedBaseline, source: DrawSource, request: Request) -> Request:
    """Tie it to the ``source``'s pilots. Returns the request with the defaults of such a detector."""
    pilots = source.simulator.deployment("train").pilots
    if not detector.is_tied:
        detector.tie(pilots.cpu())
    require(detector.has_pilots(pilots), f"{detector.other_pilots(*pilots.shape)}; train it without checkpoint")
    has_channels = not isinstance(source, RecordedSource) or source.channels is not None
    defaults = tied.training_defaults(source.simulator, source.frames, has_channels=has_channels)
    return replace(request, default_training=defaults, default_steps=tied.STEPS)


def _trainer_and_dtype(given: Mapping[str, Any] | None, dtype: str | torch.dtype) -> tuple[dict[str, Any], torch.dtype]:
    trainer = {"devices": 1, "gradient_clip_val": 1.0, "log_every_n_steps": 5, **(given or {})}
    if trainer.get("max_steps") is None:
        trainer.pop("max_steps", None)
    if str(trainer.get("precision")).startswith("64"):
        # Lightning's own float64 changes torch's default dtype, and with it the draws.
        return trainer | {"precision": None}, torch.float64
    return trainer, resolve_dtype(dtype)


def _settings(source: DrawSource, window: Window, fronthaul: Fronthaul) -> dict[str, Any]:
    """What decides the draws, as plain data. Training draws only the pilots."""
    scenario = {key: value for key, value in source.simulator.scenario.settings().items() if key not in DATA_FIELDS}
    return {
        "seed": source.simulator.seed,
        "scenario": scenario,
        "window": asdict(window),
        "fronthaul": asdict(fronthaul),
        "ranges": source.ranges.settings() if source.ranges else None,
        "data": source.digest,
    }
