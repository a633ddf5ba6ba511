"""Which devices a training takes, and a run that moves between them. CUDA is emulated."""

import os
import signal
import sys
from contextlib import contextmanager
from unittest.mock import patch

import pytest
import torch
from emulated_cuda import emulated_cuda
from lightning import Callback
from lightning.pytorch.strategies import DDPStrategy
from mock_slurm import batch_variables, task_variables
from short_runs import CELL, COMMAND, best_at, signal_in_step, steps_taken, train, without_baselines  # noqa: F401

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import ENTRY, read_checkpoint
from unfolded_gamp.errors import Interrupted
from unfolded_gamp.training.traffic_module import TrafficModule

ONE_STEP = {"max_steps": 1, "limit_val_batches": 0}


class Where(Callback):
    def on_train_batch_end(self, _, module, *__):
        self.devices = {str(module.source.simulator.device), *(str(values.device) for values in module.parameters())}


class Scaled(ug.IsotropicPrior, torch.nn.Module):
    def __init__(self):
        torch.nn.Module.__init__(self)
        self.level = torch.nn.Parameter(torch.zeros(()))

    def likelihood(self, block, extrinsic, scale):
        gains = block.gains * self.level.exp()
        return ug.gaussian_slab(extrinsic.mean, extrinsic.variance, gains, extrinsic.antennas, scale)


@pytest.mark.parametrize(
    ("device", "trainer", "expected"),
    [
        ("auto", {"accelerator": "cpu"}, "cpu"),
        ("auto", {"accelerator": "gpu", "devices": [1]}, "cuda:1"),
        ("cuda:1", {"devices": "1"}, "cuda:1"),
    ],
)
def test_the_trainers_choice_of_a_device_takes_effect(tmp_path, device, trainer, expected):
    where, said = Where(), []
    with emulated_cuda(devices=2) as machine:
        train(tmp_path, {**ONE_STEP, **trainer, "callbacks": [where]}, device=device, say=said.append)
    assert where.devices == {expected} and f"on {expected}," in said[0] and machine.peak[0] == 0


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        (["device=cpu", "+trainer.accelerator=gpu"], "contradicts"),
        (["device=cuda", "+trainer.accelerator=cpu"], "contradicts"),
        (["device=cuda:0", "trainer.devices=[1]"], "contradicts"),
        (["device=cpu", "trainer.devices=[1]"], "a number of processes"),
        (["trainer.devices=3"], "trainer.devices=3 is not valid"),
        (["+trainer.accelerator=tpu"], "not one of"),
    ],
)
def test_devices_that_cannot_be_had_are_refused(refused, settings, reason):
    with emulated_cuda(devices=2):
        assert reason in refused(*COMMAND, "trainer.max_steps=1", *settings)


@pytest.mark.parametrize(
    ("gpus", "settings", "variables", "is_refused"),
    [
        *((2, [f"trainer.devices={each}"], {}, True) for each in ("auto", "-1", "'2'", "[0,1]", "'0,1'")),
        (2, ["trainer.devices=2"], batch_variables(2), True),
        (2, ["trainer.devices=2"], task_variables(2), False),
        (2, ["trainer.devices=-1", "trainer.strategy=ddp_spawn"], {}, False),
        (2, ["trainer.devices=[1]"], {}, False),
        (1, ["trainer.devices=-1"], {}, False),
    ],
)
def test_a_sweep_is_refused_where_ddp_would_start_it_again(run, capsys, gpus, settings, variables, is_refused):
    os.environ.update(variables)
    with emulated_cuda(devices=gpus), patch("unfolded_gamp.cli.train.train", return_value=None) as started:
        if is_refused:
            with pytest.raises(SystemExit):
                run(*COMMAND, *settings, "--multirun")
            assert "a sweep needs" in capsys.readouterr().err
        else:
            run(*COMMAND, *settings, "--multirun")
    assert started.called != is_refused


def test_the_callers_parts_and_simulator_stay_where_they_were(tmp_path, cuda):
    prior, where, variables = Scaled(), Where(), dict(os.environ)
    simulator = ug.Simulator(ug.load_scenario(**CELL))
    trainer = {**ONE_STEP, "accelerator": "cuda", "deterministic": True, "callbacks": [where]}
    result = train(tmp_path, trainer, scenario=simulator, prior=prior)
    assert where.devices == {"cuda:0"} and simulator.device.type == "cpu" and os.environ == variables
    assert prior.level.is_cpu and prior.level == 0 and all(values.is_cpu for values in result.detector.parameters())


def test_a_run_goes_on_without_its_gpu(tmp_path):
    said = []
    with best_at(2), steps_taken() as steps:
        with emulated_cuda(), signal_in_step(2, signal.SIGTERM), pytest.raises(Interrupted):
            train(tmp_path, {"accelerator": "gpu", "devices": [0]})
        result = train(tmp_path, resume="auto", device="cpu", say=said.append)
    assert steps == [1, 2, 3, 4, 5] and result.detector.provenance["steps"] == 2 and "anew" not in "".join(said)


@contextmanager
def as_released_on_a_gpu(path):
    """To change its content. Those releases did not say which draws they had, and saved tensors from the device."""
    content = read_checkpoint(path)
    state = content["traffic_stage"]["trainer"] if "traffic_stage" in content else content
    state.pop("same_draws_on_every_device", None)
    yield state
    with emulated_cuda():
        state["state_dict"] = {name: values.cuda() for name, values in state["state_dict"].items()}
        torch.save(content, path)


@pytest.mark.parametrize("score", [0.0, 1e9], ids=["easier draws", "harder draws"])
def test_the_best_step_of_an_earlier_release_on_a_gpu_is_validated_anew(tmp_path, score):
    """At the low rate the last step is the best, and at the high one the start."""
    training = {"learning_rate": 0.001} if score == 0 else {"learning_rate": 3.0, "start": "hand_set"}
    options = {"trainer": {"max_steps": 2}, "training": training, "seed": 1, "device": "cpu"}
    whole = train(tmp_path / "whole", **options).detector.provenance
    assert whole["steps"] == (2 if score == 0 else 0)
    with signal_in_step(1, signal.SIGTERM), pytest.raises(Interrupted):
        train(tmp_path, **options)
    with as_released_on_a_gpu(tmp_path / "version_0/last.ckpt") as state:
        (best,) = (each for each in state["callbacks"].values() if each.get("monitor"))
        scored = torch.tensor(score)
        best.update(best_model_score=scored, kth_value=scored, best_k_models={best["best_model_path"]: scored})
        state[ENTRY]["provenance"]["validation"]["errors"]["start"] = [[0, 0]]  # it would veto every step
    said = []
    resumed = train(tmp_path, resume="auto", say=said.append, **options).detector.provenance
    assert resumed["validation"] == whole["validation"] and "validated anew" in "".join(said)


def test_so_is_the_best_step_of_its_traffic_model(tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_gamp.training.draws._LONG_FRAMES", {"train": 48, "validation": 16})
    options = {"trainer": ONE_STEP, "scenario": CELL | {"traffic": "periodic"}, "traffic_steps": 2, "device": "cpu"}
    whole = ug.load_traffic(train(tmp_path / "whole", **options).folder / "detector.ckpt").provenance
    with signal_in_step(1, signal.SIGTERM, kind=TrafficModule), pytest.raises(Interrupted):
        train(tmp_path, **options)
    with as_released_on_a_gpu(tmp_path / "version_0/last.ckpt") as state:
        state["advantages"] = dict.fromkeys(state["advantages"], 1e9)
    said = []
    folder = train(tmp_path, resume="auto", say=said.append, **options).folder
    resumed = ug.load_traffic(folder / "detector.ckpt").provenance
    assert resumed["validation"] == whole["validation"] and "validated anew" in "".join(said)


class Emulating(Callback):
    """Gives a new rank its GPUs. NCCL and DDP's streams are not emulated, so the ranks do not share their gradients."""

    def __getstate__(self):
        return True

    def __setstate__(self, _):
        self.machine = emulated_cuda(devices=2)
        self.machine.__enter__()
        join = torch.distributed.init_process_group
        torch.distributed.init_process_group = lambda _, device_id, **options: join("gloo", **options)
        DDPStrategy.configure_ddp = DDPStrategy.barrier = lambda *_, **__: None

    def on_train_batch_end(self, _, module, *__):
        print("trained on", next(module.parameters()).device, flush=True)


def test_a_notebook_that_has_used_cuda_trains_its_own_class_on_two_gpus(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr("lightning.pytorch.trainer.connectors.accelerator_connector._IS_INTERACTIVE", True)
    in_a_cell = type("Mine", (Scaled,), {"__module__": "__main__"})
    monkeypatch.setattr(sys.modules["__main__"], "Mine", in_a_cell, raising=False)
    with emulated_cuda(devices=2):
        torch.zeros(1, device="cuda")
        result = train(tmp_path, {**ONE_STEP, "devices": 2, "callbacks": [Emulating()]}, prior=in_a_cell())
    printed, prior = capfd.readouterr().out, result.detector.model.channel
    assert "trained on cuda:0" in printed and "trained on cuda:1" in printed and "on 2 GPUs" in printed
    assert type(prior) is in_a_cell and prior.level != 0


def test_so_is_that_of_a_run_that_goes_on_with_other_validation_draws(tmp_path):
    training = {"learning_rate": 3.0, "start": "hand_set"}
    options = {"trainer": {"max_steps": 2}, "seed": 1, "device": "cpu"}
    more = training | {"validation_deployments": 3}
    whole = train(tmp_path / "whole", training=more, **options)
    with signal_in_step(1, signal.SIGTERM), pytest.raises(Interrupted):
        train(tmp_path, training=training, **options)
    said = []
    resumed = train(tmp_path, resume=True, training=more, say=said.append, **options)

    def best_loss(run):
        callbacks = read_checkpoint(run.folder / "last.ckpt")["callbacks"].values()
        return next(float(each["best_model_score"]) for each in callbacks if each.get("monitor"))

    assert best_loss(resumed) == pytest.approx(best_loss(whole))
    assert "training.validation_deployments has changed" in "".join(said)
