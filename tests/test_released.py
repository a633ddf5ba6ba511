"""Programs and files of releases 4249390, dc70a85 and 9baacff. released/write.py wrote the files with those."""

import shutil
import subprocess
import sys
from dataclasses import replace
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


def test_a_moved_module_is_the_same_module():
    for old, new in MOVED.items():
        assert import_module(f"unfolded_gamp.{old}") is import_module(f"unfolded_gamp.{new}")


def test_todays_code_loads_none_of_the_released_names():
    script = """
import importlib, pkgutil, sys, unfolded_gamp as ug
for module in pkgutil.walk_packages(ug.__path__, "unfolded_gamp."):
    if "._" not in module.name:
        importlib.import_module(module.name)
for name in ("analytic", "robust", "unfolded"):
    ug.detect(ug.simulate("small", 4, users_per_cell=9, antennas=2), name, window=ug.Window(streaming=name != "robust"))
print([name for name in sys.modules if "_compat." in name and name.startswith("unfolded_gamp")])
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


def test_a_loop_over_released_parts_is_algorithm_1():
    from unfolded_gamp.gamp.forms import PaperForm
    from unfolded_gamp.gamp.layer import GampLayer, initial_state

    from unfolded_gamp.gamp.controls import Controls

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


@pytest.mark.parametrize("case", write.SECOND_CASES)
def test_a_stream_and_a_checkpoint_of_the_second_release_go_on(case):
    stream, _ = write.second_stream(FOLDER, case)
    saved = torch.load(FOLDER / f"second_{case}.pt", weights_only=True)
    stream.load_state_dict(saved["state"])
    # That release stopped after these layers, settled or not.
    stream.iterations = 7
    assert relative_error(stream.push(saved["frame"]).llr, saved["llr"]) < 1e-7


FOURTH = FOLDER / "fourth"
EXPECTED_FOURTH = dict(np.load(FOURTH / "expected.npz"))
# Since that release, the same weights of a traffic model are trusted by another rule.
WITH_TRAFFIC = 3e-3


@pytest.mark.parametrize(("setting", "file"), [("checkpoint", "last.ckpt"), ("traffic", "traffic.pt")])
def test_a_file_of_the_fourth_release_gives_its_results(setting, file, monkeypatch):
    # As when the script wrote the file. Other tests define priors of that name.
    monkeypatch.setattr(write.Weaker, "__module__", "__main__")
    found = write.detect_fourth(FOLDER, **{setting: FOURTH / file})
    without = write.detect_fourth(FOLDER, **{setting: FOURTH / file, "traffic": "markov"})
    expected = EXPECTED_FOURTH[setting]
    assert relative_error(found.llr, expected) < WITH_TRAFFIC < relative_error(without.llr, expected)


def test_a_training_of_the_fourth_release_resumes_with_its_prior_and_traffic_model(tmp_path):
    (tmp_path / "version_0").mkdir()
    shutil.copy(FOURTH / "last.ckpt", tmp_path / "version_0")
    write.train_fourth(tmp_path, 4)
    found = ug.make_detector("unfolded", tmp_path / "version_0/last.ckpt")
    np.testing.assert_allclose(list(found.schedule().values()), EXPECTED_FOURTH["resumed"], atol=2e-4)
    assert found.traffic.describe() == ug.load_traffic(FOURTH / "traffic.pt").describe()
    assert type(found.prior) is write.Weaker


@pytest.mark.parametrize("case", write.FOURTH_STREAMS)
def test_a_stream_of_the_fourth_release_goes_on_through_another_save(case):
    saved, found = torch.load(FOURTH / f"stream_{case}.pt", weights_only=True), []
    for frame in (2, 3):
        stream, frames = write.fourth_stream(FOLDER, case)
        stream.load_state_dict(saved)
        found.append(stream.push(frames[frame]).llr)
        saved = stream.state_dict()
    assert relative_error(torch.cat(found, 1), EXPECTED_FOURTH[f"stream_{case}"]) < (
        WITH_TRAFFIC if case == "traffic" else 1e-6
    )


def test_a_stream_of_the_fourth_release_is_refused_under_other_weights():
    stream, _ = write.fourth_stream(FOLDER, "module", write.WeakerModule(0.6))
    with pytest.raises(ug.InputError, match="different detector"):
        stream.load_state_dict(torch.load(FOURTH / "stream_module.pt", weights_only=True))


@pytest.mark.parametrize("name", write.FOURTH_EVALUATIONS)
def test_trials_of_the_fourth_release_are_reused(name, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("unfolded_gamp.reports.report._save", lambda *_: None)
    write.evaluate_fourth(tmp_path, write.FOURTH_EVALUATIONS[name](), merge=[str(FOURTH / name)])
    assert "1 of them from an earlier run" in capsys.readouterr().out


def released_priors():
    from unfolded_gamp.gamp.priors.isotropic import JointPrior, weigh_slab

    class Weaker(JointPrior):
        def weigh(self, block, heard, scale):
            return weigh_slab(heard.pseudo, heard.variance, block.gains / 2, heard.sharing, scale)

    class Unrelated:
        weigh, denoise = Weaker.weigh, JointPrior.denoise

    return Weaker(), Unrelated()


class TodaysWeaker(ug.IsotropicPrior):
    def likelihood(self, block, extrinsic, scale):
        return ug.gaussian_slab(extrinsic.mean, extrinsic.variance, block.gains / 2, extrinsic.antennas, scale)


@torch.no_grad()
@pytest.mark.parametrize("name", ["robust", "ep", "unfolded"])
def test_the_prior_of_the_released_docs_takes_effect(name):
    from unfolded_gamp.gamp.form import POOLED

    _, network, draw = tiny_case(pilot_length=40)

    def llr(change):
        detector = ug.make_detector(name, iterations=4, tolerance=0)
        for layer in detector.layers:
            change(layer)
        return detector(network, draw.received).llr

    expected = llr(lambda layer: setattr(layer, "prior", TodaysWeaker()))
    assert relative_error(llr(lambda _: None), expected) > 0.01
    for prior in released_priors():
        found = llr(lambda layer, prior=prior: setattr(layer, "form", replace(POOLED, prior=prior)))
        assert relative_error(found, expected) < 1e-9


@pytest.mark.parametrize("method", ["r_variance", "p_variance", "pseudo_observation", "noise_after"])
def test_an_override_of_the_first_releases_form_takes_effect(method):
    from unfolded_gamp.gamp.forms import PaperForm

    _, network, draw = tiny_case()

    def llr(factor):
        form = type("Mine", (PaperForm,), {method: lambda *a: factor * getattr(PaperForm, method)(*a)})()
        detector = ug.AnalyticDetector(3, 0)
        for layer in detector.layers:
            layer.form = form
        return detector(network, draw.received).llr

    published = ug.AnalyticDetector(3, 0)(network, draw.received).llr
    assert relative_error(llr(1), published) < 1e-9 and relative_error(llr(3), published) > 1e-6


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("base", [ug.RobustDetector, ug.AnalyticDetector, ug.UnfoldedDetector, ug.EpDetector])
def test_an_override_of_a_released_hook_takes_effect(base, streaming):
    from unfolded_gamp.detectors.layer_stack import LayerStack

    class Shifted(base):
        def finish(self, network, seen, state):
            state = super().finish(network, seen, state)
            return replace(state, llr=state.llr + 1)

    recording = ug.simulate("small", 4, device="cpu", users_per_cell=20, pilot_length=36, antennas=2)
    ours, theirs = (
        ug.detect(recording, kind(12), window=ug.Window(streaming=streaming), dtype="float64")
        for kind in (base, Shifted)
    )
    np.testing.assert_allclose(theirs.llr, ours.llr + 1, atol=1e-6)
    assert isinstance(base(), LayerStack) and (theirs.iterations == ours.iterations).all()


@torch.no_grad()
def test_released_layers_and_stacks_give_todays_results():
    from unfolded_gamp.detectors.recipes import RECIPES

    from unfolded_gamp.detectors.ep import untrained_stacks
    from unfolded_gamp.detectors.trained import TrainedStack, untrained_schedules

    _, network, draw = tiny_case(antennas=2, pilot_length=36)
    seen, recipe = network.observe(draw.received), RECIPES["gamp"]
    found = untrained_stacks(9, 0, True)["ep"](network, seen).llr
    assert relative_error(found, ug.EpDetector(9, 0)(network, seen).llr) < 1e-9
    layers = [recipe.layer(index, recipe.controls(index), learn_noise=True, first=not index) for index in range(3)]
    state = layers[0].start(network.ranked, seen)
    for layer in layers:
        state = layer(network.ranked, seen, state)
    stack = TrainedStack("gamp", *untrained_schedules()["gamp"], 3, 0, True, "full")
    today = ug.make_detector("unfolded", "untrained", iterations=3, cavity=False)
    for llr in (state.llr, stack(network, seen).llr, today.stack_for(network, seen).iterate(network, seen).llr):
        assert relative_error(llr, today(network, seen).llr) < 1e-9
