"""Wrote the files in this folder, with a release on the path: python write.py FOLDER 4249390|dc70a85|9baacff."""

import shutil
import sys
import tempfile
from dataclasses import replace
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


def save_midway(live, frames, path):
    """Save the stream after two frames, and return the LLRs that it goes on to give."""
    for frame in frames[:2]:
        live.push(frame)
    torch.save(live.state_dict(), path)
    return torch.cat([live.push(frame).llr for frame in frames[2:]], 1).numpy()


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
        expected[f"stream_{name}"] = save_midway(*stream(folder, name), folder / f"stream_{name}.pt")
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


class Weaker(ug.IsotropicPrior):
    def __init__(self, factor=0.5):
        self.factor = factor

    def likelihood(self, block, extrinsic, scale):
        return ug.gaussian_slab(
            extrinsic.mean, extrinsic.variance, block.gains * self.factor, extrinsic.antennas, scale
        )


class WeakerModule(Weaker, torch.nn.Module):
    def __init__(self, factor=0.5):
        torch.nn.Module.__init__(self)
        self.factor = torch.nn.Parameter(torch.tensor(factor))


def mixture():
    return ug.GainMixturePrior([-10, 0], [1, 3])


# Each stream's prior, its traffic model, and whether its network has covariances.
FOURTH_STREAMS = {
    "traffic": (lambda: None, "general", False),
    "mixture": (mixture, "markov", False),
    "mixture_covariances": (mixture, "markov", True),
    "module": (WeakerModule, "markov", False),
}


def fourth_stream(folder, case, prior=None):
    make_prior, traffic, directional = FOURTH_STREAMS[case]
    recording = ug.load_recording(folder / "recording.npz")
    if directional:
        covariances = recording.gains[..., None, None] * np.array([[1, 0.8j], [-0.8j, 1]])
        recording = replace(recording, covariances=covariances)
    network = ug.Network.build(recording.deployment(), "float64")
    detector = ug.RobustDetector(prior=prior or make_prior())
    return ug.StreamingDetector(detector, network, iterations=5, check_fit=False, traffic=traffic), recording.received


def train_fourth(runs, steps):
    """With a traffic model and a prior, which the checkpoint names."""
    return ug.train(
        {"name": "cell", "traffic": "periodic", **TINY},
        prior=Weaker(),
        iterations=2,
        traffic_steps=4,
        training={"validation_deployments": 1, "validation_windows": 1},
        trainer={"max_steps": steps, "logger": False, "enable_progress_bar": False},
        output_dir=runs,
        resume=Path(runs, "version_0").exists(),
        device="cpu",
    )


def evaluate_fourth(output, name, **settings):
    scenario = {"name": "cell", **TINY}
    options = {"device": "cpu", "trials": 1, "state_evolution": False, "workers": 1}
    return ug.evaluate(scenario, name, output_dir=str(output), **options, **settings)


FOURTH_EVALUATIONS = {
    "unfolded": lambda: "unfolded",
    "ep": lambda: "ep",
    "mixture": lambda: ug.RobustDetector(prior=mixture()),
}


def detect_fourth(folder, **options):
    return ug.detect(folder / "recording.npz", device="cpu", dtype="float64", **options)


def write_fourth(folder):
    own, expected = folder / "fourth", {}
    own.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as runs:
        train_fourth(runs, 2)
        shutil.copy(f"{runs}/version_0/last.ckpt", own)
        train_fourth(runs, 4)
        resumed = ug.make_detector("unfolded", f"{runs}/version_0/last.ckpt").schedule()
    expected["resumed"] = np.array(list(resumed.values()))
    expected["checkpoint"] = detect_fourth(folder, checkpoint=own / "last.ckpt").llr
    ug.save_traffic(own / "traffic.pt", ug.load_traffic(own / "last.ckpt"))
    expected["traffic"] = detect_fourth(folder, traffic=own / "traffic.pt").llr
    for case in FOURTH_STREAMS:
        expected[f"stream_{case}"] = save_midway(*fourth_stream(folder, case), own / f"stream_{case}.pt")
    np.savez_compressed(own / "expected.npz", **expected)
    for name, make in FOURTH_EVALUATIONS.items():
        with tempfile.TemporaryDirectory() as output:
            evaluate_fourth(output, make())
            shutil.copytree(f"{output}/batches", own / name / "batches", ignore=shutil.ignore_patterns("settings*"))


if __name__ == "__main__":
    {"4249390": write, "dc70a85": write_second, "9baacff": write_fourth}[sys.argv[2]](Path(sys.argv[1]))
