"""What releases 4249390 and dc70a85 offered for training."""

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import ENTRY, read_checkpoint
from unfolded_gamp.training.dashboard import Dashboard
from unfolded_gamp.training.draws import DrawSource
from unfolded_gamp.training.module import TrainingSettings, UnfoldedModule
from unfolded_gamp.training.run import find_resumable, fit

SCENARIO = ug.load_scenario("small", tiers=1, users_per_cell=40, pilot_length=10)


def new_module():
    source = DrawSource(ug.Simulator(SCENARIO), 4, torch.float32, None)
    settings = TrainingSettings(validation_deployments=1, validation_windows=1)
    return UnfoldedModule(ug.UnfoldedDetector(2), source, settings, ug.Window(), ug.Fronthaul())


def hyperparameters(folder):
    return b"".join(EventAccumulator(str(folder)).Reload().PluginTagToContent("hparams").values())


def test_fit_trains_and_continues_what_find_resumable_found(tmp_path):
    def go(steps, resume):
        arguments = {"max_steps": steps, "num_sanity_val_steps": 0}
        return fit(
            new_module(), tmp_path, torch.device("cpu"), arguments, {"mine": 7}, find_resumable(resume, tmp_path)
        )

    assert go(1, False) == go(2, True) == tmp_path / "version_0"
    assert read_checkpoint(tmp_path / "version_0/last.ckpt")["global_step"] == 2
    assert ug.make_detector("unfolded", tmp_path / "version_0/detector.ckpt").schedule()["threshold"] != [0, 0]
    assert b"mine" in hyperparameters(tmp_path / "version_0")


@pytest.mark.filterwarnings("ignore:.*LeafSpec", "ignore:.*logging interval")
def test_a_dashboard_takes_its_own_logger(tmp_path):
    logger = TensorBoardLogger(tmp_path, "", "run", default_hp_metric=False)
    options = {"logger": logger, "enable_checkpointing": False, "enable_progress_bar": False, "num_sanity_val_steps": 0}
    trainer = Trainer(accelerator="cpu", max_steps=1, callbacks=[Dashboard(logger, {"mine": 7})], **options)
    trainer.fit(new_module(), range(1), range(1))
    assert b"mine" in hyperparameters(tmp_path / "run")
    assert "layer_damping/02" in EventAccumulator(str(tmp_path / "run")).Reload().Tags()["scalars"]


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("resume", [True, "auto"])
def test_an_interrupted_run_keeps_the_defaults_that_it_began_with(tmp_path, released, resume):
    def go(resume):
        trainer = {"logger": False, "max_epochs": 1, "limit_train_batches": 1, "limit_val_batches": 0}
        return ug.train(SCENARIO, iterations=2, output_dir=tmp_path, trainer=trainer, resume=resume, say=said.append)

    said = []
    path = go(False).folder / "last.ckpt"
    if released:
        content = read_checkpoint(path)
        provenance = content[ENTRY]["provenance"]
        del provenance["start"], provenance["recipe"]["training"]["start"]
        provenance["recipe"]["training"]["validate_every"], provenance["recipe"]["trainer"]["max_steps"] = 50, 300
        torch.save(content, path)
    said.clear()
    assert go(resume).folder == path.parent
    assert f", {300 if released else 60} steps" in said[0] and said[1].startswith("Resuming")
