"""Wrote the files in this folder, with a release on the path: python write.py FOLDER 4249390|dc70a85."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import unfolded_gamp as ug
from unfolded_gamp.cli.main import main

TINY = {"users_per_cell": 6, "pilot_length": 8, "antennas": 2}
TRAINING = [
    "scenario=small",
    *(f"scenario.{key}={value}" for key, value in TINY.items()),
    "device=cpu",
    "detector.iterations=4",
    "training.validation_deployments=1",
    "training.validation_windows=1",
    "trainer.enable_progress_bar=false",
]
BY_NAME = ("analytic", "cs_mmv_gamp", "vamp", "si_amp", "covariance", "robust")
STREAMED = ("analytic", "robust", "unfolded")


def detector(folder, name):
    return ug.make_detector(name, folder / "last.ckpt" if name == "unfolded" else None)


def stream(folder, name):
    recording = ug.load_recording(folder / "recording.npz")
    network = ug.Network.build(recording.deployment(), "float64")
    return ug.StreamingDetector(detector(folder, name), network, iterations=5), recording.received


def write(folder):
    ug.save_recording(folder / "recording.npz", ug.simulate("small", 4, device="cpu", channels="none", **TINY))
    with tempfile.TemporaryDirectory() as runs:
        for steps, resume in ((2, "false"), (4, "true")):
            main(["train", *TRAINING, f"trainer.max_steps={steps}", f"resume={resume}", f"output_dir={runs}"])
            if steps == 2:
                shutil.copy(f"{runs}/version_0/last.ckpt", folder / "last.ckpt")
        resumed = ug.make_detector("unfolded", f"{runs}/version_0/last.ckpt").schedule()
    expected = {"resumed": np.array(list(resumed.values()))}
    for name in (*BY_NAME, "unfolded"):
        expected[name] = ug.detect(folder / "recording.npz", detector(folder, name), dtype="float64").llr
    for name in STREAMED:
        live, frames = stream(folder, name)
        for frame in frames[:2]:
            live.push(frame)
        torch.save(live.state_dict(), folder / f"stream_{name}.pt")
        expected[f"stream_{name}"] = torch.cat([live.push(frame).llr for frame in frames[2:]], 1).numpy()
    np.savez_compressed(folder / "expected.npz", **expected)


# The pilots' length picks the stack: EP, or GAMP in tiers with an ending.
SECOND_CASES = {"ep": 12, "mixed": 33}


def second_stream(folder, case):
    random = np.random.default_rng(0)
    pilots, received = (
        random.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(SECOND_CASES[case], 40), (3, 1, SECOND_CASES[case], 2)]
    )
    network = ug.Network.build(
        ug.Recording(pilots, received, random.uniform(0, 0.2, (40, 1)), 1.0, 0.1, 0.9).deployment(), "float64"
    )
    return ug.StreamingDetector(
        ug.make_detector("unfolded", folder / "second.ckpt"), network, check_fit=False
    ), received


def write_second(folder):
    shutil.copy(Path(ug.__file__).parent / "checkpoints" / "general.ckpt", folder / "second.ckpt")
    for case in SECOND_CASES:
        live, frames = second_stream(folder, case)
        for frame in frames[:2]:
            live.push(frame)
        saved = {"state": live.state_dict(), "frame": torch.tensor(frames[2])}
        torch.save(saved | {"llr": live.push(frames[2]).llr}, folder / f"second_{case}.pt")


if __name__ == "__main__":
    {"4249390": write, "dc70a85": write_second}[sys.argv[2]](Path(sys.argv[1]))
