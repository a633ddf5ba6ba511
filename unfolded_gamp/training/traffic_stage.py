"""The stage of a run that trains the traffic model. It comes before the layers, and `robust` supplies its evidence."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.detectors.traffic_choice import AUTO, LEARN, MARKOV, load_traffic, traffic_obstacle
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.errors import Interrupted, counted, require, require_at_least, require_choice
from unfolded_gamp.model.activity.base import Users
from unfolded_gamp.model.activity.examples import Examples
from unfolded_gamp.model.activity.fitting import examples_of
from unfolded_gamp.model.activity.markov import MarkovTraffic
from unfolded_gamp.model.activity.neural import NeuralTraffic
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.reports.tables import markdown_table
from unfolded_gamp.training.draws import DrawSource, LongTrial
from unfolded_gamp.training.interruption import KeepLast, how_to_resume, stopped_by, stopping_at_once
from unfolded_gamp.training.traffic_dashboard import TrafficDashboard
from unfolded_gamp.training.traffic_module import CORRECTORS, TrafficModule, traffic_trainer, validation_interval
from unfolded_gamp.training.traffic_progress import SaveAtValidation, TrafficProgress

_DEFAULT_STEPS, _MOST_STEPS = 400, 1_000_000
_LEARNING_RATE = 2e-3
_LABELS = {"markov": "Markov chain", "start": "traffic model, at the start", "trained": "traffic model, trained"}


def count_traffic_steps(traffic: str, steps: int | None, source: DrawSource, fronthaul: Fronthaul) -> int:
    """0 where the run trains no traffic model."""
    require_choice("traffic", traffic, (AUTO, LEARN, MARKOV))
    obstacle = source.traffic_obstacle() or traffic_obstacle(RobustDetector(), fronthaul.scheme)
    if not source.labelled:
        require(
            traffic != MARKOV and obstacle is None,
            "training the layers on a recording's samples needs its true activity; give its name as "
            f"names.activity=NAME. Without labels only a traffic model is trained, but {obstacle or 'traffic=markov'}",
        )
    require(traffic != LEARN or obstacle is None, f"traffic=learn: {obstacle}")
    if traffic == LEARN or (traffic == AUTO and source.has_own_traffic and obstacle is None):
        steps = _DEFAULT_STEPS if steps is None else steps
        require_at_least("traffic_steps", steps, 1)
        require(steps <= _MOST_STEPS, f"traffic_steps={steps:,} is beyond the limit of {_MOST_STEPS:,}")
        return steps
    require(steps is None, "traffic_steps has no effect, since this run trains no traffic model; give traffic=learn")
    return 0


@dataclass
class TrafficStage:
    """It starts from the ``detector``'s own traffic model, or the shipped one, and leaves the result there.

    Attributes:
        resumed: a last.ckpt in which this stage is unfinished. The examples are made again, and the steps go on.
    """

    detector: TrainableDetector
    source: DrawSource
    fronthaul: Fronthaul
    steps: int
    say: Callable[[str], Any]
    resumed: Path | None = None

    def run(self, last: Path | None, dashboard: TrafficDashboard) -> None:
        """From its first moment the run can be resumed from ``last``, if that is given."""
        progress = TrafficProgress(self.detector, last, self.resumed)
        progress.begin()
        kept = "nothing was saved" if last is None else f"{last} holds its progress. {how_to_resume(last)}"
        try:
            with stopping_at_once():
                self._train(progress, dashboard)
                progress.finish()
        except Interrupted as stop:
            stop.args = (f"{stop} while training the traffic model; {kept}",)
            raise
        require(progress.failure is None, f"{progress.failure}; {kept}")

    def _train(self, progress: TrafficProgress, dashboard: TrafficDashboard) -> None:
        model, simulator = cast(NeuralTraffic, self.detector.traffic or load_traffic()), self.source.simulator
        receiver = Receiver(RobustDetector(), fronthaul=self.fronthaul, traffic=model)
        generator = torch.Generator().manual_seed(simulator.seed)
        training = self.source.long_trial("train")
        labels = "with no labels" if training.activity is None else "with their labels"
        steps = counted(self.steps, "step")
        self.say(f"Training the traffic model for {steps} on {len(training.received)} frames, {labels}")
        examples = _examples(training, _detect(receiver, training)[0], generator)
        del training

        validation = self.source.long_trial("validation")
        evidence, decided = _detect(receiver, validation)
        held_out = _examples(validation, evidence, generator)
        module = TrafficModule(model, examples, held_out, learning_rate=_LEARNING_RATE, generator=generator)
        self._fit(module, progress, dashboard)
        record: dict[str, Any] = {"frames": len(evidence), "advantage": module.advantages["stored"]}
        if validation.activity is not None:
            decisions = {
                "markov": _detect(replace(receiver, traffic=None), validation)[1],
                "start": decided,
                "trained": _detect(receiver, validation)[1],
            }
            record["errors"] = {name: int((own != validation.activity).sum()) for name, own in decisions.items()}
            record["decisions"] = decided.numel()
            dashboard.add_error_rates(record["errors"], record["decisions"], self.steps)
        _draw(dashboard, model, validation, evidence, decided=decided, step=self.steps)
        model.provenance = {"steps": self.steps, "validation": record, "start": model.provenance}
        self.detector.model.activity = model.cpu()

    def _fit(self, module: TrafficModule, progress: TrafficProgress, dashboard: TrafficDashboard) -> None:
        keeper = KeepLast(validation_interval(self.steps))
        keeper.path = progress.path
        callbacks = [dashboard, keeper, SaveAtValidation(progress.path)]
        trainer = traffic_trainer(self.steps, self.source.simulator.device, callbacks)
        trainer.strategy.checkpoint_io = progress
        with keeper.listening(trainer):
            trainer.fit(module, ckpt_path=None if progress.state is None else self.resumed)
        if keeper.received:
            raise stopped_by(keeper.received)
        module.take_best_weights()


def _detect(receiver: Receiver, trial: LongTrial) -> tuple[Tensor, Tensor]:
    """The evidence and the decisions, both [T, N]."""
    parts = receiver.decide(trial.network, trial.received[:, None].unbind(), len(trial.received))
    by_part = [(part.evidence[0].float(), part.active[0]) for part in parts]
    return torch.cat([evidence for evidence, _ in by_part]), torch.cat([active for _, active in by_part])


@torch.no_grad()
def _examples(trial: LongTrial, evidence: Tensor, generator: torch.Generator) -> dict[str, Examples]:
    users = Users.of(trial.network)
    return {
        name: examples_of(evidence, users, trial.activity, live=name == "live", generator=generator)
        for name in CORRECTORS
    }


@torch.no_grad()
def _draw(
    dashboard: TrafficDashboard, model: NeuralTraffic, trial: LongTrial, evidence: Tensor, *, decided: Tensor, step: int
) -> None:
    users = Users.of(trial.network)
    members = max(users.by_cell(), key=len)
    users, evidence = users.only(members), evidence[:, members]
    panels = {
        "Predicted by the Markov chain": MarkovTraffic().smooth(evidence, users).sigmoid(),
        "Predicted by the traffic model": model.to(evidence.device).smooth(evidence, users).sigmoid(),
    }
    if trial.activity is None:
        panels["Decided activity"] = decided[:, members]
    else:
        panels["True activity"] = trial.activity[:, members]
    dashboard.add_activity(panels, step)


def traffic_lines(detector: TrainableDetector) -> list[str]:
    """What validation said of the detector's traffic model, if a run has trained one."""
    record = getattr(detector.model.activity, "provenance", {}).get("validation")
    if record is None:
        return []
    if "errors" not in record:
        return [
            f"On {record['frames']} validation frames, the traffic model makes the signals likelier than the Markov "
            f"chain does by {record['advantage']:.2g} nats a user and frame. Counting errors needs labels."
        ]
    errors, decisions = record["errors"], record["decisions"]
    rows = [[label, f"{errors[name] / decisions:.4g}", f"{errors[name]:,}"] for name, label in _LABELS.items()]
    return [markdown_table([f"robust on {record['frames']} validation frames", "EDR", "errors"], rows) + "\n"]
