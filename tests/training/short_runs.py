"""Trainings of a fraction of a second, for the tests of what happens around one."""

import signal
from contextlib import contextmanager
from unittest.mock import patch

import pytest

import unfolded_gamp as ug
from unfolded_gamp.training import module

CELL = {"name": "cell", "users_per_cell": 20, "pilot_length": 8, "antennas": 2}
TRAINING = {"validation_deployments": 1, "validation_windows": 2, "validate_every": 2}
COMMAND = [
    *("train", "scenario=cell", "detector.iterations=2", "+trainer.logger=false", "workers=1"),
    *(f"scenario.{key}={value}" for key, value in CELL.items() if key != "name"),
    *(f"training.{key}={value}" for key, value in TRAINING.items()),
]


@pytest.fixture(autouse=True, scope="module")
def without_baselines():
    """They take most of a short run's time."""
    with patch.object(module, "baselines", lambda *_: {}):
        yield


def train(folder, trainer=(), training=(), scenario=CELL, **options):
    trainer = {"max_steps": 5, "logger": False, "enable_progress_bar": False, **dict(trainer)}
    options = {"workers": 1, **({} if "detector" in options else {"iterations": 2}), **options}
    return ug.train(scenario, output_dir=folder, trainer=trainer, training=TRAINING | dict(training), **options)


def controls(path):
    return ug.make_detector("unfolded", path).schedule()


@contextmanager
def signal_in_step(step, *numbers, kind=module.UnfoldedModule):
    """Steps count from 1."""
    training_step = kind.training_step

    def signalled(self, *arguments):
        for number in numbers if self.global_step == step - 1 else ():
            assert signal.getsignal(number) != signal.SIG_DFL, "the signal would end the process"
            signal.raise_signal(number)
        return training_step(self, *arguments)

    with patch.object(kind, "training_step", signalled):
        yield


@contextmanager
def steps_taken(kind=module.UnfoldedModule):
    steps, training_step = [], kind.training_step

    def counted(self, *arguments):
        steps.append(self.global_step + 1)
        return training_step(self, *arguments)

    with patch.object(kind, "training_step", counted):
        yield steps


@contextmanager
def best_at(step):
    """Whatever the draws, that validation has the lowest loss."""
    loss = property(lambda self: 1.0 + abs(self.global_step - step))
    with patch.multiple(module.UnfoldedModule, validation_loss=loss, errs_more_than_its_start=False):
        yield
