"""The stage of a run that trains the traffic model. It comes before the layers, and `robust` supplies its evidence."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.detectors.traffic_choice import load_traffic
from unfolded_gamp.errors import Interrupted, counted, require
from unfolded_gamp.model.activity.base import TrafficModel, Users
from unfolded_gamp.model.activity.fitting import examples_of
from unfolded_gamp.model.activity.markov import MarkovTraffic
from unfolded_gamp.model.activity.neural import NeuralTraffic
from unfolded_gamp.model.saved.weights import copy_of
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.slurm import stopped_by
from unfolded_gamp.training.draws import DrawSource, LongTrial
from unfolded_gamp.training.interruption import KeepLast, how_to_resume, stopping_at_once
from unfolded_gamp.training.objective import warn_of_skipped
from unfolded_gamp.training.other_draws import SAME_DRAWS, VALIDATED_ANEW
from unfolded_gamp.training.provenance import provenance_of
from unfolded_gamp.training.stretches import Stretch, smooths
from unfolded_gamp.training.traffic_dashboard import TrafficDashboard
from unfolded_gamp.training.traffic_module import CORRECTORS, Data, TrafficModule, traffic_trainer, validation_interval
from unfolded_gamp.training.traffic_progress import SaveAtValidation, TrafficProgress
from unfolded_gamp.training.weights import is_own_traffic, weights_of
from unfolded_gamp.workers.randomness import own_streams

_NEURAL_LEARNING_RATE = 2e-3


@dataclass
class TrafficStage:
    """It starts from the ``detector``'s own traffic model, or the shipped one, and leaves the result there.

    Attributes:
        learning_rate: for a user's own model.
        resumed: a last.ckpt in which this stage is unfinished. The examples are made again, and the steps go on.
    """

    detector: LayeredDetector
    source: DrawSource
    fronthaul: Fronthaul
    steps: int
    say: Callable[[str], Any]
    learning_rate: float
    resumed: Path | None = None

    def run(self, last: Path | None, dashboard: TrafficDashboard) -> None:
        """From its first moment the run can be resumed from ``last``, if that is given."""
        progress = TrafficProgress(self.detector, last, self.resumed)
        progress.begin()
        kept = "nothing was saved" if last is None else f"{last} holds its progress. {how_to_resume(last)}"
        try:
            with stopping_at_once(), own_streams(self.source.simulator.seed, "traffic stage"):
                self._train(progress, dashboard)
                progress.finish()
        except Interrupted as stop:
            stop.args = (f"{stop} while training the traffic model; {kept}",)
            raise
        require(progress.failure is None, f"{progress.failure}; {kept}")

    def _robust(self) -> RobustDetector:
        """Under the detector's model, unless its weights have yet to be trained: those would give wrong evidence."""
        untrained = self.source.labelled and weights_of(self.detector)
        model = None if untrained else copy_of(self.detector.model).with_parts(activity=None)
        return RobustDetector().assuming(model).to(self.source.simulator.device).eval()

    def _train(self, progress: TrafficProgress, dashboard: TrafficDashboard) -> None:
        simulator = self.source.simulator
        model = copy_of(self.detector.model.traffic or load_traffic()).eval()
        with_model = Receiver(self._robust(), fronthaul=self.fronthaul, traffic=model)
        with_chain = replace(with_model, traffic=None)
        # Our model falls back on the chain where it is wrong. An untrained one of a user's would spoil the evidence.
        receiver = with_chain if is_own_traffic(model) else with_model
        generator = torch.Generator().manual_seed(simulator.seed)
        training = self.source.long_trial("train")
        labels = "with no labels" if training.activity is None else "with their labels"
        what = f"the traffic model {type(model).__name__}" if is_own_traffic(model) else "the traffic model"
        self.say(f"Training {what} for {counted(self.steps, 'step')} on {len(training.received)} frames, {labels}")
        examples = _examples(model, training, _detect(receiver, training)[0], generator)
        del training

        validation = self.source.long_trial("validation")
        evidence, decided = _detect(receiver, validation)
        held_out = _examples(model, validation, evidence, generator)
        decisions = {}
        if validation.activity is not None:
            for name, each in (("markov", with_chain), ("start", with_model)):
                decisions[name] = decided if each is receiver else _detect(each, validation)[1]
        rate = self.learning_rate if is_own_traffic(model) else _NEURAL_LEARNING_RATE
        module = TrafficModule(model, examples, held_out, learning_rate=rate, generator=generator)
        self._fit(module, progress, dashboard)
        judged = next(iter(held_out))
        record: dict[str, Any] = {"frames": len(evidence), "advantage": module.advantages[judged]}
        if validation.activity is not None:
            decisions["trained"] = _detect(with_model, validation)[1]
            record["errors"] = {name: int((own != validation.activity).sum()) for name, own in decisions.items()}
            record["decisions"] = decided.numel()
            dashboard.add_error_rates(record["errors"], record["decisions"], self.steps)
        _draw(dashboard, model, validation, evidence, decided=decided, step=self.steps)
        if isinstance(model, NeuralTraffic):
            model.provenance = {"steps": self.steps, "validation": record, "start": model.provenance}
            provenance_of(self.detector).pop("traffic", None)
        else:
            gained = module.advantages[judged] - module.at_start[judged]
            provenance_of(self.detector)["traffic"] = record | {"gained": gained}
        self.detector.model.activity = model.cpu()

    def _fit(self, module: TrafficModule, progress: TrafficProgress, dashboard: TrafficDashboard) -> None:
        keeper = KeepLast(validation_interval(self.steps))
        keeper.path = progress.path
        callbacks = [dashboard, keeper, SaveAtValidation(progress.path)]
        trainer = traffic_trainer(self.steps, self.source.simulator.device, callbacks)
        trainer.strategy.checkpoint_io = progress
        if progress.state is not None and not progress.state[SAME_DRAWS] and self.source.is_drawn:
            module.had_other_draws = True
            self.say(VALIDATED_ANEW)
        with keeper.listening(trainer):
            trainer.fit(module, ckpt_path=None if progress.state is None else self.resumed)
        if keeper.received:
            raise stopped_by(keeper.received)
        warn_of_skipped(module.skipped_steps, " of the traffic model")
        module.take_best_weights()


def _detect(receiver: Receiver, trial: LongTrial) -> tuple[Tensor, Tensor]:
    """The evidence and the decisions, both [T, N]."""
    parts = receiver.decide(trial.network, trial.received[:, None].unbind(), len(trial.received))
    by_part = [(part.evidence[0].float(), part.active[0]) for part in parts]
    return torch.cat([evidence for evidence, _ in by_part]), torch.cat([active for _, active in by_part])


@torch.no_grad()
def _examples(model: TrafficModel, trial: LongTrial, evidence: Tensor, generator: torch.Generator) -> Data:
    users = Users.of(trial.network)
    if not isinstance(model, NeuralTraffic):
        return {"stored" if smooths(model) else "live": Stretch.of(evidence, users, trial.activity)}
    return {
        name: examples_of(evidence, users, trial.activity, live=name == "live", generator=generator)
        for name in CORRECTORS
    }


@torch.no_grad()
def _draw(
    dashboard: TrafficDashboard, model: TrafficModel, trial: LongTrial, evidence: Tensor, *, decided: Tensor, step: int
) -> None:
    users = Users.of(trial.network)
    members = max(users.by_cell(), key=len)
    # Our models look at one cell at a time. A user's may have a weight for each user, and so gets all.
    shown: Any = members
    if isinstance(model, NeuralTraffic):
        users, evidence, shown = users.only(members), evidence[:, members], slice(None)
    panels = {
        "Predicted by the Markov chain": MarkovTraffic().smooth(evidence, users)[:, shown].sigmoid(),
        "Predicted by the traffic model": model.to(evidence.device).smooth(evidence, users)[:, shown].sigmoid(),
    }
    if trial.activity is None:
        panels["Decided activity"] = decided[:, members]
    else:
        panels["True activity"] = trial.activity[:, members]
    dashboard.add_activity(panels, step)
