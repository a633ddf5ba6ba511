"""Programs and files of release 4249390. released/write.py wrote the files with that release."""

import shutil
from functools import reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import relative_error, tiny_case
from released import write

import unfolded_gamp as ug
from unfolded_gamp._compat import MOVED

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
FOLDER = Path(write.__file__).parent
EXPECTED = dict(np.load(FOLDER / "expected.npz"))
NAMES = {
    "api": "detect predict simulate record Result",
    "detectors.base": "Detection.active Detector",
    "detectors.fronthaul": "Fronthaul",
    "detectors.stack": "LayerStack AnalyticDetector CsMmvGampDetector RobustDetector UnfoldedDetector "
    "robust_controls untrained_detector",
    "detectors.stopping": "estimate_change",
    "detectors.streaming": "StreamingDetector",
    "detectors.windows": "Window",
    "errors": "DetectionWarning InputError",
    "evaluation.state_evolution": "evolve",
    "gamp.block": "Block.project",
    "gamp.cavity": "CavityLayer cavity_pays cavity_step",
    "gamp.denoiser": "posterior_weights posterior_variance weigh_slab",
    "gamp.forms": "FORMS Form.pseudo_observation PaperForm.p_variance PaperForm.r_variance PaperForm.noise_after",
    "gamp.layer": "GampLayer._estimate_channels initial_state",
    "gamp.network": "Network.fuse",
    "gamp.output": "output_step noise_terms",
    "gamp.refinement": "step_forward step_backward chain_messages refine_activity",
    "gamp.state": "BlockState",
    "io.catalogue": "make_detector",
    "io.recordings": "load_recording save_recording",
    "io.scenarios": "load_scenario",
    "job": "DetectionJob JobOptions",
    "system.recording": "Recording",
    "system.scenario": "Scenario",
    "system.simulator": "Simulator",
}


@pytest.mark.parametrize("path", sorted({*NAMES, *MOVED}))
def test_old_paths_import(path):
    module = import_module(f"unfolded_gamp.{path}")
    for name in NAMES.get(path, "").split():
        found = reduce(getattr, name.split("."), module)
        assert name not in ug.__all__ or found is getattr(ug, name)


def test_a_loop_over_released_parts_is_algorithm_1():
    from unfolded_gamp.gamp.forms import PaperForm

    from unfolded_gamp.gamp.controls import Controls
    from unfolded_gamp.gamp.layer import GampLayer, initial_state

    _, network, draw = tiny_case()
    seen, form = network.observe(draw.received), PaperForm()
    state = initial_state(network, seen, form)
    for depth in range(3):
        state = GampLayer(form, Controls(), learn_noise=True, first=depth == 0)(network, seen, state)
    torch.testing.assert_close(state.llr, ug.AnalyticDetector(3, 0)(network, seen).llr)


@pytest.mark.parametrize("name", [*write.BY_NAME[:-1], "unfolded"])
def test_results_are_those_of_the_release(name):
    found = ug.detect(FOLDER / "recording.npz", write.detector(FOLDER, name), device="cpu", dtype="float64")
    assert relative_error(found.llr, EXPECTED[name]) < 1e-7


def test_robust_is_that_of_the_release_where_it_keeps_to_gamp(monkeypatch):
    monkeypatch.setattr("unfolded_gamp.detectors.regimes.regime", lambda *_: "gamp")
    found = ug.detect(FOLDER / "recording.npz", device="cpu", dtype="float64")
    assert relative_error(found.llr, EXPECTED["robust"]) < 1e-7


@pytest.mark.parametrize("name", write.STREAMED)
def test_a_released_stream_goes_on(name):
    stream, frames = write.stream(FOLDER, name)
    stream.load_state_dict(torch.load(FOLDER / f"stream_{name}.pt", weights_only=True))
    found = torch.cat([stream.push(frame).llr for frame in frames[2:]], 1)
    assert relative_error(found, EXPECTED[f"stream_{name}"]) < 1e-7


def test_a_released_stream_of_a_shipped_checkpoint_keeps_its_layers_through_another_save():
    stream, frames = write.stream(FOLDER, "unfolded")
    network = ug.Network.build(ug.load_recording(FOLDER / "recording.npz").deployment(), "float64")
    saved, found = torch.load(FOLDER / "stream_unfolded.pt", weights_only=True), []
    for frame in frames[2:]:
        stream = ug.StreamingDetector(ug.make_detector("unfolded"), network, iterations=5)
        stream.load_state_dict(saved)
        found.append(stream.push(frame).llr)
        saved = stream.state_dict()
    assert relative_error(torch.cat(found, 1), EXPECTED["stream_unfolded"]) < 1e-7


def test_a_released_training_resumes(run):
    Path("runs/version_0").mkdir(parents=True)
    shutil.copy(FOLDER / "last.ckpt", "runs/version_0")
    run("train", *write.TRAINING, "trainer.max_steps=4", "resume=true", "output_dir=runs")
    found = ug.make_detector("unfolded", "runs/version_0/last.ckpt").schedule()
    np.testing.assert_allclose(list(found.values()), EXPECTED["resumed"], atol=2e-4)
