"""The command line, distributed operation, the benchmark, and the documentation's examples."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import TINY_OVERRIDES
from torch.utils._python_dispatch import TorchDispatchMode

from unfolded_gamp import Network, RobustDetector, Simulator, load_scenario
from unfolded_gamp.cli.launch import compose

DETECT = ["detect", "input=in.npz", "output=out.npz"]


def test_help_does_not_import_torch():
    script = "import sys; from unfolded_gamp.cli.main import main; main(['--help']); assert 'torch' not in sys.modules"
    printed = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    examples = re.findall(r"^    unfolded-gamp (\w+) (.*)", printed, re.MULTILINE)
    assert {command for command, _ in examples} >= {"train", "evaluate", "detect", "simulate", "benchmark"}
    for command, overrides in examples:
        compose(command, overrides.split())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["detcet"], "detcet is not a command"),
        (["detect"], "needs input=FILE and output=FILE"),
        (["detect", "in.npz"], "SETTING=VALUE"),
        ([*DETECT, "detector.iteratons=3"], "detector.iteratons; did you mean detector.iterations"),
        ([*DETECT, "+windw.size=3"], "windw.size"),
        ([*DETECT, "detector=robsut"], "detector=robsut is not one of"),
        ([*DETECT, "detector.iterations=many"], "detector.iterations=many"),
        ([*DETECT, "detector.iterations=0"], "detector.iterations must be at least 1"),
        ([*DETECT, "window.offset=3"], "outside the window"),
        ([*DETECT, "window.size=[1"], "window.size=[1"),
        ([*DETECT, "p_active=0.9", "p_stay=0.1"], "p_active=0.9 is impossible with p_stay=0.1"),
        ([*DETECT, "detector=unfolded", "checkpoint=gone.ckpt"], "gone.ckpt is neither a file nor one of"),
        ([*DETECT, "detector=unfolded", "detector.precision=half"], "detector.precision"),
        ([*DETECT, "checkpoint=paper", "detector=robust"], "needs detector=unfolded"),
        ([*DETECT, "dtype=float16"], "dtype=float16"),
        ([*DETECT, "device=cuda:99"], "CUDA"),
        ([*DETECT, "fronthaul=qf", "fronthaul.bits=17"], "1 to 16"),
        ([*DETECT, "fronthaul=df", "fronthaul.capacity=10"], "too small"),
        ([*DETECT, "fronthaul.bits=5"], "need fronthaul=qf"),
        (["detect", "input=in.npz", "output=out.csv", "responses=true"], "needs an output in .npz or .mat"),
        ([*DETECT, "drift=yes"], "drift=yes is not one of"),
        ([*DETECT, "workers=0"], "workers=0 must be"),
        (["evaluate", "compare=robust"], "a list takes [brackets]"),
        (["detect", "input=gone.npz", "output=out.npz"], "gone.npz: No such file"),
        (["detect", "input=in.npz", "output=in.npz"], "is the input"),
        (["detect", "input=in.npz", "output=out.txt"], "must end in"),
        (["simulate", "output=x.npz", "scenario.p_stay=1.5"], "p_stay must lie between"),
        (["simulate", "output=x.npz", "scenario.p_active=[0.1,0.2]"], "1400 users"),
        (["simulate", "output=x.npz", "scenario.users_per_cell=1000000000000"], "GB of memory, but the limit"),
        (["simulate", "output=x.npz", "frames=1000000000000"], "but the limit"),
        (["evaluate", "scenario=sites"], "scenario.sites=FILE"),
        (["evaluate", "compare=[best]"], "compare=best is not one of"),
        (["evaluate", "shards=2", "shard=2"], "shard=2"),
        (["evaluate", "study=beta", "detector=robust"], "study.detectors"),
        (["train", "detector=robust"], "nothing to train"),
        (["train", "resume=true"], "holds no"),
        (["train", "+trainer.max_stpes=3"], "max_stpes"),
    ],
)
def test_bad_settings_get_one_line(refused, recording_file, arguments, cause):
    assert cause in refused(*arguments)
    assert not Path("out.npz").exists()


def test_file_names_are_taken_literally(run):
    name = "Messung März (1), a=b's ${x}/r 1.npz"
    run("simulate", *TINY_OVERRIDES, "frames=2", f"output={name}")
    run("detect", f"input={name}", "output=2024/out.npz")
    assert Path(name).exists() and np.load("2024/out.npz")["llr"].shape == (2, 210)


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes() // result.element_size())
        return result


def test_nothing_is_as_large_as_users_times_aps():
    simulator = Simulator(load_scenario("paper", tiers=9, users_per_cell=10, pilot_length=4, shadowing_db=4.0))
    with LargestTensor() as largest:
        deployment = simulator.deployment()
        received = simulator.trials(deployment, "test", [0], 2).received
        RobustDetector(2, cavity=False)(Network.build(deployment), received)
    assert len(deployment.links) < largest.size < deployment.n_users * deployment.n_aps / 3


def test_one_of_a_thing_is_not_a_plural(run):
    single = ["scenario=cell", "scenario.users_per_cell=1", "scenario.pilot_length=1", "frames=1"]
    assert "1 frame, 1 user, 1 AP," in run("simulate", *single, "output=one.npz").out
    run("simulate", "scenario=cell", "scenario.users_per_cell=20", "frames=8", "output=cell.npz")
    assert "8 frames, 20 users, 1 AP," in run("survey", "input=cell.npz", "output=site.npz", "workers=1").out
