"""``model=FILE`` in evaluate."""

import json
from dataclasses import replace

import numpy as np
import pytest
from sites import true_site

import unfolded_gamp as ug
from unfolded_gamp import InputError
from unfolded_gamp.cli.main import main
from unfolded_gamp.evaluation.learned_site import simulator_at
from unfolded_gamp.io.scenarios import as_simulator
from unfolded_gamp.io.site_models import save_model
from unfolded_gamp.model.output.clipping import Clipping
from unfolded_gamp.model.output.impulses import Impulses

pytestmark = pytest.mark.filterwarnings("ignore:.* did not converge")
CELL = {"users_per_cell": 60, "pilot_length": 14, "antennas": 3, "snr_db": 0.0, "p_active": 0.15, "p_stay": 0.15}
FIXED = {**CELL, "steady_share": 0.9, "gain_error_db": 5.0}


@pytest.fixture(scope="module")
def site():
    return true_site("cell", seed=3, **FIXED)


@pytest.fixture
def run(tmp_path):
    def results(scenario, model, compare=None, **settings):
        usual = {"seed": 3, "trials": 16, "trials_per_deployment": 8, "state_evolution": False, "say": lambda _: None}
        options = usual | {"workers": 1, "output_dir": str(tmp_path / "out"), **settings}
        return ug.evaluate(scenario, "robust", model=model, compare=compare, **options)

    return results


def errors(results):
    return {label: each["edr"] for label, each in results["detectors"].items()}


def test_a_simulated_site_is_compared_with_and_without_its_model(site, run):
    found = errors(run({"name": "cell", **FIXED}, site, ["robust+stated", "robust+true"]))
    assert found["robust"] == found["robust+true"] < 0.5 * found["robust+stated"]


def test_it_learns_a_simulated_site_from_other_frames(run):
    found = errors(run({"name": "cell", **FIXED}, "learn", ["robust+stated", "robust+true"], frames=12, trials=8))
    assert 0.7 * found["robust+true"] < found["robust"] < 0.6 * found["robust+stated"]


def test_the_command_draws_a_recordings_site_from_its_model(site, tmp_path, capsys):
    ug.simulate("cell", 4, seed=3, output=tmp_path / "r.npz", **FIXED)
    save_model(tmp_path / "site.model", site)
    recording = ["scenario=recording", f"scenario.recording={tmp_path / 'r.npz'}", f"model={tmp_path / 'site.model'}"]
    main(["evaluate", *recording, "detector=robust", "trials=16", "workers=1", f"output_dir={tmp_path / 'out'}"])
    assert "16 trials on the model's site" in capsys.readouterr().out
    found = errors(json.loads((tmp_path / "out" / "results.json").read_text()))
    assert found["robust"] < 0.5 * found["robust+stated"]


def test_a_recording_without_gains_takes_the_models(site, run, tmp_path):
    recording = ug.simulate("cell", 4, seed=3, **FIXED)
    np.savez(tmp_path / "r.npz", pilots=recording.pilots, received=recording.received)
    site = replace(site, stated_gains=np.ones(60), gain_scale_db=10 * np.log10(site.gains.mean()))
    found = errors(run({"name": "recording", "recording": str(tmp_path / "r.npz")}, site, ["robust+stated"]))
    assert found["robust"] < 0.5 * found["robust+stated"] < 0.15


def test_a_recordings_draws_have_the_models_output_and_gain_errors(tmp_path):
    recorded = ug.simulate("cell", 8, clip_level=2.0, output=tmp_path / "r.npz", **CELL)
    simulator = as_simulator("recording", recording=str(tmp_path / "r.npz"))
    plain = true_site("cell", **CELL)

    def drawn(**parts):
        return ug.simulate(simulator_at(replace(plain, model=ug.Model(**parts)), simulator), 100)

    usual, impulses = drawn(), Impulses([0, 30], [0.9, 0.1], shared=True)
    hit = drawn(output=impulses).received != usual.received
    assert hit.all(-1).mean() == hit.any(-1).mean() == pytest.approx(0.1, abs=0.03)
    limit = recorded.received.real.max()
    clipped = drawn(output=Clipping()).received.view(np.float32)
    np.testing.assert_array_equal(clipped, usual.received.view(np.float32).clip(-limit, limit))
    wrong = drawn(channel=ug.GainMixturePrior([-20, 0], [0.5, 0.5])).channels
    ratios = np.abs(wrong).sum((0, 2, 3)) / np.abs(usual.channels).sum((0, 2, 3))
    assert 15 < np.isclose(ratios, 0.1).sum() == 60 - np.isclose(ratios, 1).sum() < 45


def test_detectors_with_layers_get_the_parts_unless_their_names_say_otherwise(site, run):
    site = replace(site, model=ug.Model(activity=ug.load_traffic(), output=Impulses()))
    names = ["robust+markov", "robust+stated", "analytic"]
    with pytest.warns(ug.DetectionWarning, match="analytic cannot use the links' covariances"):
        arms = run({"name": "cell", **FIXED}, site, names, trials=1, frames=16)["settings"]["arms"]
    assert [("output" in arm["detector"], "traffic" in arm, arm["told"]) for arm in arms] == [
        (True, True, "model"),
        (True, False, "model"),
        (False, False, "stated"),
        (False, False, "model"),
    ]


def test_saved_trials_belong_to_their_model(site, run, tmp_path):
    save_model(tmp_path / "site.npz", site)
    models = (site, tmp_path / "site.npz", replace(site, steady=site.steady / 2))
    for model, reused in zip(models, (False, True, False), strict=True):
        lines = []
        run({"name": "cell", **FIXED}, model, ["robust"], trials=2, say=lines.append)
        assert ("2 of them from an earlier run" in "".join(lines)) == reused


def test_a_study_tells_what_it_sweeps(site, run, tmp_path):
    study = ug.Study("sweep", "sweep", None, [-10.0, 20.0], ["robust", "robust+true"], "snr_db", as_given=True)
    scenario = {"name": "cell", **{key: value for key, value in FIXED.items() if key != "snr_db"}}
    results = ug.evaluate(scenario, study=study, model=site, seed=3, trials=2, workers=1, output_dir=str(tmp_path))
    for point in results["points"]:
        model, true = (each["nmse_db"] for each in point["detectors"].values())
        assert model == true


def test_what_does_not_fit_is_refused(site, run, tmp_path):
    scenario = {"name": "cell", **FIXED}
    with pytest.raises(InputError, match=r"another network: the pilots.*the seed that simulate was given"):
        run(scenario, site, seed=4)
    ug.simulate("cell", 4, seed=3, output=tmp_path / "r.npz", **FIXED | {"gain_error_db": 1.0})
    with pytest.raises(InputError, match=r"another network: .* other gains"):
        run({"name": "recording", "recording": str(tmp_path / "r.npz")}, site)
    with pytest.warns(ug.DetectionWarning, match=r"noise is \+10.0 dB from the scenario's"):
        run(scenario | {"snr_db": 10.0}, site, ["robust"], trials=1)


def test_a_model_of_parts_alone_goes_to_the_detector_under_test(run):
    results = run({"name": "cell", **CELL}, ug.Model(output=Impulses()), ["analytic"], trials=1)
    assert ["output" in arm["detector"] for arm in results["settings"]["arms"]] == [True, False]
