"""A signal before the layers' first step loses nothing."""

import signal
from dataclasses import replace

import pytest
import torch
from timers import timer_recording

import unfolded_gamp as ug
from unfolded_gamp.errors import Interrupted
from unfolded_gamp.training import traffic_stage
from unfolded_gamp.training.module import UnfoldedModule
from unfolded_gamp.training.traffic_module import TrafficModule

CELL = {"name": "cell", "users_per_cell": 20, "pilot_length": 10, "antennas": 2, "traffic": "periodic"}
# It validates after every second step, and after the last.
STEPS = 21
# What is interrupted, and at which of its calls.
MOMENTS = {
    "evidence": (traffic_stage, "_detect", 1),
    "between validations": (TrafficModule, "training_step", 5),
    "at a validation": (TrafficModule, "training_step", 6),
    "in a validation": (TrafficModule, "validation_step", 3),
    "last step": (TrafficModule, "training_step", STEPS),
    "scoring": (traffic_stage, "_draw", 1),
    "layers' setup": (UnfoldedModule, "setup", 1),
}


def train(data, folder, **options):
    recording = timer_recording(frames=64, users=20)
    layers = {"iterations": 2, "training": {"validation_deployments": 1, "validation_windows": 1}}
    arguments = {
        "simulated": {"scenario": CELL, **layers},
        "labelled": {"recording": recording, **layers},
        "unlabelled": {"recording": replace(recording, activity=None)},
    }
    trainer = {"max_steps": 2, "logger": False}
    return ug.train(**arguments[data], output_dir=folder, traffic_steps=STEPS, trainer=trainer, device="cpu", **options)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    runs = {}

    def of(data):
        if data not in runs:
            runs[data] = train(data, tmp_path_factory.mktemp("whole"))
        return runs[data]

    return of


def signal_at(patch, moment, number):
    owner, name, due = MOMENTS[moment]
    original, calls = getattr(owner, name), []

    def signalled(*arguments, **options):
        calls.append(name)
        if len(calls) == due:
            # Without a handler, SIGTERM would end the tests themselves.
            assert signal.getsignal(number) not in (signal.SIG_DFL, signal.default_int_handler)
            signal.raise_signal(number)
        return original(*arguments, **options)

    patch.setattr(owner, name, signalled)


@pytest.mark.parametrize(
    ("data", "moment", "number", "resume", "steps_left"),
    [
        ("simulated", "between validations", signal.SIGTERM, True, STEPS - 5),
        ("labelled", "evidence", signal.SIGTERM, True, STEPS),
        ("labelled", "at a validation", signal.SIGINT, "auto", STEPS - 6),
        ("labelled", "last step", signal.SIGTERM, True, 0),
        ("labelled", "layers' setup", signal.SIGTERM, True, 0),
        ("unlabelled", "between validations", signal.SIGINT, True, STEPS - 5),
        ("unlabelled", "in a validation", signal.SIGTERM, "auto", STEPS - 5),
        ("unlabelled", "scoring", signal.SIGINT, True, 0),
    ],
)
def test_a_resumed_run_ends_as_an_unbroken_one(
    unbroken, tmp_path, monkeypatch, data, moment, number, resume, steps_left
):
    handler = signal.getsignal(number)
    with monkeypatch.context() as patch, pytest.raises(Interrupted, match=r"resume=.*last\.ckpt") as stop:
        signal_at(patch, moment, number)
        train(data, tmp_path)
    assert stop.value.status == 128 + number and signal.getsignal(number) is handler

    whole, taken, step = unbroken(data), [], TrafficModule.training_step
    monkeypatch.setattr(TrafficModule, "training_step", lambda self, *_: taken.append(1) or step(self))
    resumed = train(data, tmp_path, resume=resume)
    assert len(taken) == steps_left and list(tmp_path.iterdir()) == [resumed.folder]
    for name in ("last.ckpt", "detector.ckpt"):
        found, expected = (ug.make_detector("unfolded", run.folder / name) for run in (resumed, whole))
        assert found.schedules() == expected.schedules() and found.provenance == expected.provenance
        assert found.traffic.provenance == expected.traffic.provenance
        torch.testing.assert_close(found.traffic.state_dict(), expected.traffic.state_dict(), rtol=0, atol=0)


def test_a_run_that_was_killed_after_its_traffic_model_does_not_train_it_again(unbroken, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(UnfoldedModule, "training_step", lambda *_: 1 / 0)
        train("labelled", tmp_path)
    whole = unbroken("labelled").detector
    monkeypatch.setattr(TrafficModule, "training_step", lambda *_: 1 / 0)
    resumed = train("labelled", tmp_path, resume=True).detector
    assert resumed.schedules() == whole.schedules() and resumed.traffic.describe() == whole.traffic.describe()
    with pytest.raises(ug.InputError, match="another seed"):
        train("labelled", tmp_path, resume=True, seed=1)
