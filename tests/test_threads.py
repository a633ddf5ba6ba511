"""Torch's threads and signals, each in a process of its own with several threads and four workers."""

import re

import pytest
import torch
from conftest import needs_fork

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import read_checkpoint

pytestmark = needs_fork

START = """
import os, signal, sys, torch
import unfolded_gamp as ug

parent, SIZES = os.getpid(), {"tiers": 1, "users_per_cell": 30, "pilot_length": 16}
scenario = ug.load_scenario("small", **SIZES)
OVERRIDES = ["scenario=small", "device=cpu", *(f"scenario.{key}={value}" for key, value in SIZES.items())]
TRAINING = {"iterations": 2, "device": "cpu", "training": {"validation_deployments": 4, "validation_windows": 1}}

def in_parallel():
    return torch.ones(2_000_000).exp().sum()

def invert_a_batch():
    matrices = torch.randn(8, 256, 256) + 64 * torch.eye(256)
    assert torch.allclose(matrices @ torch.linalg.inv(matrices), torch.eye(256), atol=1e-3)
"""

API = """
from unfolded_gamp.reports import report
from unfolded_gamp.training import module

threads, calls, set_threads = torch.get_num_threads(), [], torch.set_num_threads
torch.set_num_threads = lambda count: (calls.append(count), set_threads(count))
report.report_comparison, module._THREAD_ENTRIES = lambda *_: "", 1
in_parallel()

class Own(ug.AnalyticDetector):
    def forward(self, *arguments, **options):
        print("in place" if os.getpid() == parent else f"worker with {torch.get_num_threads()}")
        in_parallel()
        return super().forward(*arguments, **options)

recording = ug.simulate(scenario, frames=80, device="cpu")
for workers in (1, 4):
    common = {"workers": workers, "device": "cpu"}
    ug.detect(recording, Own(2), batch_size=10, **common)
    ug.detect(recording, iterations=2, window=ug.Window(streaming=True, segment=20), drift="none", **common)
    ug.survey(recording, passes=1, drift="none", **common)
    ug.evaluate(scenario, Own(2), compare=["vamp@2"], trials=4, validation_trials=1, output_dir=str(workers), **common)
ug.train(scenario, workers=4, trainer={"max_steps": 1, "logger": False}, **TRAINING)
assert not calls and torch.get_num_threads() == threads, calls
invert_a_batch()
"""


def test_the_api_never_sets_its_callers_threads_and_a_worker_has_one(run_script):
    out, _ = run_script(START + API)
    # These lines also went through a pipe's buffer, which a worker must empty before it is ended.
    assert set(re.findall(r"worker with \d+", out)) == {"worker with 1"} and "in place" in out


COMMAND = """
from unfolded_gamp.cli.main import main
from unfolded_gamp.io.detections import DetectionWriter

torch.set_num_threads(4)
in_parallel()
ug.save_recording("in.npz", ug.simulate(scenario, frames=8, device="cpu"))
seen = set()

def spy(owner, name):
    method = getattr(owner, name)
    setattr(owner, name, lambda *given: (seen.add((name, torch.get_num_threads())), method(*given))[1])

spy(DetectionWriter, "finish"), spy(DetectionWriter, "add")
DETECT = ["detect", "input=in.npz", "output=o.npz", "device=cpu", "batch_size=1"]
for workers, before, during in ((4, 2, 1), (1, 1, 1)):
    main([*DETECT, "detector=vamp", f"workers={workers}"])
    assert seen == {("finish", before), ("add", during)} and torch.get_num_threads() == 4, seen
    seen.clear()

class Inverting(ug.AnalyticDetector):
    sequential = True

    def forward(self, *arguments, **options):
        assert torch.get_num_threads() == 1
        invert_a_batch()
        return super().forward(*arguments, **options)

os.makedirs("my/detector")
with open("my/detector/own.yaml", "w") as file:
    file.write("_target_: __main__.Inverting\\niterations: 2")
main([*DETECT, "detector=own", "workers=4", "--config-dir", "my"])
assert torch.get_num_threads() == 4

# Our own batches of large matrices, now that the threads have been set.
recording = ug.simulate("small", tiers=1, users_per_cell=300, pilot_length=200, frames=4, device="cpu")
for name in ("ep", "covariance"):
    llrs = []
    for threads in (4, 1):
        torch.set_num_threads(threads)
        llrs.append(ug.detect(recording, name, iterations=2, workers=1, device="cpu", dtype="float64").llr)
    assert abs(llrs[0] - llrs[1]).max() < 1e-4 * abs(llrs[1]).max()
"""


def test_a_command_sets_its_threads_where_that_is_safe_and_puts_them_back(run_script):
    run_script(START + COMMAND)


NOTEBOOK = """
import sys
sys.ps1 = ">>> "
{start}
os.sched_getaffinity, os.cpu_count = lambda _: {{0, 1, 2, 3}}, lambda: 4
torch.set_num_threads(4)
in_parallel()
import lightning

class Parallel(lightning.Callback):
    def on_train_start(self, *_):
        assert torch.get_num_threads() == 1
        in_parallel()

trainer = {{"devices": 2, "max_steps": 1, "logger": False, "callbacks": [Parallel()], "limit_val_batches": 0}}
print("steps:", ug.train(scenario, workers=4, trainer=trainer, **TRAINING).detector.provenance["steps"])
assert torch.get_num_threads() == 4 and "OMP_NUM_THREADS" not in os.environ
"""


def test_two_devices_train_in_a_notebook_with_four_cores(run_script):
    assert "steps: 1" in run_script(NOTEBOOK.format(start=START), threads=None)[0]


def test_lightning_does_not_set_the_threads_of_the_first_rank(tmp_path, monkeypatch):
    """Under ddp that rank is the caller. The second is not started here."""
    launcher = "lightning.pytorch.strategies.launchers.subprocess_script"
    monkeypatch.setattr(f"{launcher}._SubprocessScriptLauncher._call_children_scripts", lambda _: None)
    monkeypatch.setattr(f"{launcher}._launch_process_observer", lambda _: None)
    monkeypatch.setattr("lightning.Trainer._fit_impl", lambda *_, **__: None)
    monkeypatch.setenv("OMP_NUM_THREADS", "")
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(torch, "set_num_threads", lambda _: pytest.fail("the threads were set"))
    trainer = {"devices": 2, "strategy": "ddp", "max_steps": 1, "logger": False}
    ug.train(ug.load_scenario("small", tiers=1), iterations=2, device="cpu", output_dir=tmp_path, trainer=trainer)


SIGNALLED = """
from unfolded_gamp.cli.main import main
from unfolded_gamp.training.draws import DrawSource

assert os.getpgrp() == os.getsid(0) == parent
draw, splits = DrawSource.draw, set()

def signalling(self, split, index, trials):
    splits.add(split)
    if "train" in splits and os.getpid() != parent and index == 1:
        os.killpg(parent, signal.SIGTERM)
    return draw(self, split, index, trials)

DrawSource.draw = signalling
settings = ["detector.iterations=2", "trainer.max_steps=9", "training.validate_every=2", "+trainer.logger=false"]
main(["train", *OVERRIDES, *settings, "training.validation_windows=1", "workers=4", "output_dir=runs"])
"""


def test_sigterm_to_the_whole_group_during_a_validation_saves_a_checkpoint(run_script, tmp_path):
    _, err = run_script(START + SIGNALLED, status=143)
    assert "stopped by SIGTERM" in err and "memory" not in err
    assert read_checkpoint(tmp_path / "runs/version_0/last.ckpt")["global_step"] in (2, 3)
