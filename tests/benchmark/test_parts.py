import json
from pathlib import Path

from unfolded_gamp import load_scenario
from unfolded_gamp.benchmark import decoding, drift, parts, scaling, site, traffic


def test_the_benchmark_runs_every_part(run, monkeypatch):
    tiny = {"users_per_cell": 6, "pilot_length": 6}
    monkeypatch.setattr(parts, "load_scenario", lambda name, **changes: load_scenario(name, **{**tiny, **changes}))
    monkeypatch.setattr(parts, "LENGTHS", [24])
    monkeypatch.setattr(drift, "_FRAMES", 4)
    monkeypatch.setattr(traffic, "CELL", {**tiny, "p_active": 0.1})
    monkeypatch.setattr(traffic, "GROWTH", 2)
    monkeypatch.setattr("unfolded_gamp.model.activity.fitting.STEPS", 12)
    monkeypatch.setattr(site, "DISTRICT", {**site.DISTRICT, **tiny})
    monkeypatch.setattr(site, "ARRAY", {**site.ARRAY, **tiny})
    monkeypatch.setattr(site, "GROWTH", 2)
    monkeypatch.setattr(site, "GROWN_TIERS", 3)
    monkeypatch.setattr(decoding, "CASES", {"tiny": ("cell", {**tiny, "spreading_length": 3}, 1)})
    monkeypatch.setattr(decoding, "GROWTH", 2)
    for module in (parts, site, traffic, decoding):
        monkeypatch.setattr(module, "in_new_process", lambda function, *arguments: function(*arguments))
    timed, time_command = {}, scaling.time_command

    def once_for_each_job(arguments, *others):
        """Each new Python takes seconds to start."""
        job = tuple(each for each in arguments if each != "workers=1")
        if job not in timed:
            timed[job] = time_command(arguments, *others)
        return timed[job]

    monkeypatch.setattr(scaling, "time_command", once_for_each_job)
    run(
        "benchmark", "scenarios=[small]", "repeats=1", "windows=1", "stream_frames=3", "scale_tiers=3", "output_dir=out"
    )
    found = json.loads(Path("out/benchmark.json").read_text())["parts"]
    assert list(found) == [f"small/{part}" for part in parts.PARTS]
    assert [row["one worker: s"] for row in found["small/workers"]] == [seconds for seconds, _ in timed.values()]
    methods = [row["method"] for row in found["small/iteration"]]
    assert methods[:5] == ["floor", "matmul floor", "plain", "analytic", "robust"]
    sizes = [(row["users"], row["frames"]) for row in found["small/traffic"][::3]]
    assert sizes == [(42, 3), (6, 9), (6, 9), (12, 9), (6, 18)]
    assert [row["cells"] for row in found["small/scale"]] == [7, 19]
    assert [row["ratio"] for row in found["small/drift"]] == [
        row["auto: s"] / row["known: s"] for row in found["small/drift"]
    ]
    none, _, joint, _, longer = found["small/decoding"]
    assert (joint["over none"], longer["time grows"]) == (joint["s"] / none["s"], longer["s"] / joint["s"])
    assert (joint["decode"], joint["symbols"], longer["symbols"]) == ("joint", 8, 16)
    stored = found["small/site"][::2]
    assert [(row["links"], row["frames"]) for row in stored] == [(294, 3), (294, 6), (798, 3), (294, 3), (6, 3)]
    live, _, grown = found["small/site"][1:6:2]
    assert (live["run"], live["ratio"]) == ("live", live["learn: s"] / live["plain: s"])
    assert grown["time grows"] == grown["learn: s"] / live["learn: s"]
