"""A run's folder, its signals, its resumption and what it reports."""

import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import tiny_case

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import read_checkpoint
from unfolded_gamp.training.folders import claim_version
from unfolded_gamp.training.memory import step_bytes
from unfolded_gamp.training.module import UnfoldedModule

SIZES = {"tiers": 1, "users_per_cell": 40, "pilot_length": 10}
QUICK = [
    *(f"scenario.{key}={value}" for key, value in SIZES.items()),
    "device=cpu",
    "detector.iterations=2",
    "training.validation_deployments=1",
    "+trainer.logger=false",
]


def train(folder, training=(), **trainer):
    return ug.train(
        ug.load_scenario("small", **SIZES),
        iterations=2,
        device="cpu",
        dtype="float64",
        output_dir=folder,
        training={"validation_deployments": 1, **dict(training)},
        trainer={"max_steps": 3, "logger": False, **trainer},
    )


def schedule(path):
    return ug.make_detector("unfolded", path).schedule()


@pytest.mark.parametrize(
    ("number", "step", "extra"),
    [
        (signal.SIGTERM, 1, []),
        (signal.SIGINT, 3, []),
        (signal.SIGTERM, 4, ["+trainer.accumulate_grad_batches=2"]),
        (signal.SIGTERM, 2, ["+trainer.limit_val_batches=0", "+trainer.min_steps=5"]),
    ],
)
def test_a_signal_loses_nothing(run, capsys, monkeypatch, number, step, extra):
    command = ["train", *QUICK, "trainer.max_steps=7", "training.validate_every=3", *extra]
    whole, loss_on, handler = run(*command, "output_dir=whole").out, UnfoldedModule.loss_on, signal.getsignal(number)

    def signalled(self, *arguments):
        if self.global_step == step - 1:
            signal.raise_signal(number)
        return loss_on(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(UnfoldedModule, "loss_on", signalled)
        run(*command, "output_dir=cut")
    before, message = capsys.readouterr()
    assert stop.value.code == 128 + number and signal.getsignal(number) is handler
    assert f"holds step {step}" in message and "Wrote" not in before
    after = run(*command, "output_dir=cut", message.split()[-1]).out
    validations = [[line for line in text.splitlines() if line.startswith("Step")] for text in (before + after, whole)]
    assert validations[0] == validations[1]
    for name in ("last", "detector"):
        assert schedule(f"cut/version_0/{name}.ckpt") == schedule(f"whole/version_0/{name}.ckpt")


def test_a_run_that_ends_early_can_go_on(run):
    command = ["train", *QUICK, "trainer.max_steps=5", "+trainer.limit_val_batches=0"]
    run(*command, "output_dir=whole")
    assert "(step 2)" in run(*command, "output_dir=cut", "+trainer.max_epochs=1", "+trainer.limit_train_batches=2").out
    run(*command, "output_dir=cut", "resume=true")
    assert schedule("cut/version_0/last.ckpt") == schedule("whole/version_0/last.ckpt")


def test_accumulated_batches_are_one_larger_batch(tmp_path, monkeypatch):
    seen, loss_on = [], UnfoldedModule.loss_on

    def spy(self, network, draw):
        seen.append(draw.received)
        return loss_on(self, network, draw)

    monkeypatch.setattr(UnfoldedModule, "loss_on", spy)
    train(tmp_path, {"batch_size": 3})
    result = train(tmp_path, {"batch_size": 1}, accumulate_grad_batches=3)
    torch.testing.assert_close(torch.cat(seen[3:]), torch.cat(seen[:3]), atol=0, rtol=1e-4)
    assert result.detector.provenance["steps"] == 3


def test_spawned_ranks_report_to_their_parent(tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_PORT", "")
    monkeypatch.delenv("MASTER_PORT")  # Lightning sets it, and this way it is undone
    result = train(tmp_path, devices=2, strategy="ddp_spawn", max_steps=1)
    assert list(tmp_path.iterdir()) == [result.folder] and result.detector.provenance["steps"] == 1 and result.edr < 0.5


def test_jobs_that_start_together_get_a_folder_each(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(claim_version, [tmp_path] * 40))) == 40


def test_resuming_finds_its_own_run_and_drops_no_setting(run, refused):
    command = ["train", *QUICK, "output_dir=runs", "trainer.max_steps=2"]
    for rate in (0.02, 0.1):
        run(*command, f"training.learning_rate={rate}", "training.batch_size=1", "resume=auto")
    for change in ("training.learning_rate=0.01", "detector.iterations=3", "detector.form=paper", "checkpoint=paper"):
        assert f"another {change.split('=')[0]}" in refused(*command, "resume=true", change)
    printed = run(*command, "training.learning_rate=0.02", "training.batch_size=1", "resume=auto").out
    assert "version_0/last.ckpt already has 2 steps" in printed and "Wrote" not in printed
    run(*command, "resume=true", "trainer.max_steps=3", "training.validate_every=1")
    content = read_checkpoint("runs/version_1/last.ckpt")
    kept = content["unfolded_gamp"]["provenance"]["recipe"]["training"]
    assert (content["global_step"], kept["learning_rate"], kept["batch_size"], kept["validate_every"]) == (3, 0.1, 1, 1)
    run(*command, "resume=true", "trainer.max_steps=4", "training.learning_rate=0.02")
    assert read_checkpoint("runs/version_0/last.ckpt")["global_step"] == 4


@pytest.mark.parametrize(
    ("override", "files"),
    [
        ("+trainer.limit_val_batches=0", {"last.ckpt", "detector.ckpt", "schedule.csv"}),
        ("+trainer.fast_dev_run=true", set()),
        ("+trainer.enable_checkpointing=false", set()),
        ("seed=0", {"last.ckpt", "best.ckpt", "detector.ckpt", "schedule.csv"}),
    ],
)
def test_the_files_named_are_the_files_written(run, override, files):
    printed = run("train", *QUICK, "trainer.max_steps=2", "output_dir=runs", override).out
    assert {path.name for path in Path().rglob("*") if path.is_file()} == files
    assert {name for name in ("last.ckpt", "best.ckpt", "detector.ckpt", "schedule.csv") if name in printed} == files
    assert "\r" not in printed and "tensorboard" not in printed


def test_the_returned_edr_is_the_kept_detectors(tmp_path):
    result = train(tmp_path, {"validate_every": 1, "learning_rate": 0.3})
    simulator = ug.Simulator(ug.load_scenario("small", **SIZES))
    deployment = simulator.deployment("validation", 0)
    draw = simulator.trials(deployment, "validation", range(4), 4)
    trained_layers = ug.make_detector(
        "unfolded", result.folder / "detector.ckpt", iterations=result.detector.iterations
    )
    wrong = trained_layers(ug.Network.build(deployment, "float64"), draw.received).active != draw.activity
    assert 0 < result.edr == pytest.approx(wrong[:, 1:3].double().mean().item())


@pytest.mark.parametrize(
    ("length", "antennas", "spread"), [(80, 2, None), (20, 8, None), (30, 1, None), (40, 4, 10.0), (12, 8, 10.0)]
)
def test_the_memory_guard_covers_what_autograd_keeps(length, antennas, spread):
    sizes = {"users_per_cell": 60, "pilot_length": length, "antennas": antennas, "tiers": 1 if spread else 2}
    _, network, draw = tiny_case(dtype=torch.float32, angular_spread_deg=spread, known_covariances=True, **sizes)
    detector, kept = ug.make_detector("unfolded", "untrained"), {}

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        detector(network, draw.received)
    ratio = step_bytes(detector, network, network.observe(draw.received)) / np.sum(
        [each.nbytes() for each in kept.values()]
    )
    assert 1 < ratio < 3
