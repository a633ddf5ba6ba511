"""Saved trials are found, merged and never mixed. released/ holds what release 4249390 wrote for `command`."""

import json
from pathlib import Path

import pytest

from unfolded_gamp import AnalyticDetector, evaluate, load_scenario
from unfolded_gamp.evaluation.experiment import Experiment
from unfolded_gamp.reports import report

RELEASED = Path(__file__).parent / "released"
SIZES = {"tiers": 1, "users_per_cell": 40, "pilot_length": 8, "antennas": 2}


def command(detector):
    return [
        *("evaluate", "scenario=small", *(f"scenario.{key}={value}" for key, value in SIZES.items())),
        *("device=cpu", "dtype=float64", "state_evolution=false", "trials_per_deployment=2", "trials=4"),
        *(f"detector={detector}", "compare=[vamp@3]" if detector == "analytic" else "compare=[]"),
    ]


def read(path):
    return json.loads(Path(path).read_text())


@pytest.fixture(autouse=True)
def without_plots(monkeypatch):
    monkeypatch.setattr(report, "_save", lambda *_: None)


def test_released_trials_merge_with_new_ones(run):
    printed = run(*command("analytic"), "trials=6", f"merge=[{RELEASED / 'analytic'}]", "output_dir=more").out
    assert "4 of them from an earlier run" in printed
    run(*command("analytic"), "trials=6", "output_dir=fresh")
    old, more, fresh = (read(Path(folder, "results.json")) for folder in (RELEASED / "analytic", "more", "fresh"))
    assert old["format_version"] == more["format_version"] and old.keys() <= more.keys()
    for label, summary in old["detectors"].items():
        assert summary.keys() <= more["detectors"][label].keys()
        errors = more["detectors"][label]["errors_by_trial"]
        assert errors == fresh["detectors"][label]["errors_by_trial"] and errors[:4] == summary["errors_by_trial"]


@pytest.mark.parametrize("name", ["robust", "unfolded"])
def test_a_detector_that_has_changed_does_not_take_released_trials(run, name):
    run(*command(name), "output_dir=new")
    for path in (RELEASED / name).glob("batches/*/*.json"):
        same_place = Path("new", path.relative_to(RELEASED / name))
        if same_place.exists():
            old, new = (read(each)["arms"][name] for each in (path, same_place))
            assert new["above"] == old["above"], f"{name} gives other LLRs, so its describe() must change"
    assert read("new/results.json")["trials"] == 4


def test_a_merge_of_other_settings_is_refused_by_name(run, refused, monkeypatch):
    run(*command("analytic"), "shards=2", "output_dir=half")
    assert "seed is 0 there and 1 here" in refused(*command("analytic"), "seed=1", "merge=[half]")
    describe = AnalyticDetector.describe
    monkeypatch.setattr(AnalyticDetector, "describe", lambda self: describe(self) | {"revision": 2})
    assert "analytic.detector.revision" in refused(*command("analytic"), f"merge=[{RELEASED / 'analytic'}]")


def test_shards_that_overlap_in_time_still_report(tmp_path, monkeypatch):
    """Shard 0 runs from start to end while shard 1 is at work, after shard 1 has looked for its batch."""
    run_batch = Experiment.run_batch

    def shard(number):
        settings = {"trials": 2, "shards": 2, "compare": [], "state_evolution": False, "output_dir": tmp_path}
        return evaluate(load_scenario("small", **SIZES), AnalyticDetector(3), shard=number, **settings)

    def overlapping(self, index, count):
        assert index == 0 or shard(0) is None
        return run_batch(self, index, count)

    monkeypatch.setattr(Experiment, "run_batch", overlapping)
    assert shard(1)["trials"] == read(tmp_path / "results.json")["trials"] == 2


def test_a_run_that_an_earlier_release_began_keeps_its_deployments(run):
    """Eight trials were four deployments of two, and are now eight of one."""
    plain = [word for word in command("analytic") if not word.startswith("trials")]
    printed = run(*plain, "trials=8", f"merge=[{RELEASED / 'analytic'}]", "output_dir=more").out
    assert "8 trials on 4 unseen deployments, 4 of them from an earlier run" in printed
    assert "8 trials on 8 unseen deployments;" in run(*plain, "trials=8", "output_dir=fresh").out
