"""Packets in comparisons and studies."""

import numpy as np
import pytest
from conftest import needs_fork
from evaluated import CELL, evaluate, sweep

import unfolded_gamp as ug
from unfolded_gamp.decoding.decoder import Decoder
from unfolded_gamp.evaluation.arm import Arm
from unfolded_gamp.evaluation.experiment import Experiment
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.reports import report

DATA = CELL | {"data_symbols": 4, "spreading_length": 8}
RATES = ("lost_packet_rate", "invented_packet_rate", "bit_error_rate")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(report.Report, "write", lambda *_: None)

    def evaluated(changes=None, folder="out", **settings):
        settings = {"trials": 8, "trials_per_deployment": 4, "output_dir": str(tmp_path / folder), **settings}
        return evaluate(ug.load_scenario("cell", **DATA | (changes or {})), **settings)

    return evaluated


def counts(summary):
    return [summary[f"{rate}_counts"] for rate in RATES]


def by_detector(results):
    return {name: counts(summary) for name, summary in results["detectors"].items()}


@pytest.mark.parametrize("decode", ["joint", "linear"])
def test_a_trial_scores_as_detect_does(decode):
    simulator = ug.Simulator(ug.load_scenario("cell", **DATA))
    arm = Arm("robust", Receiver(ug.RobustDetector()), tune="threshold")
    experiment = Experiment(simulator, [arm], frames=8, score_all_frames=True, decode=decode)
    # `linear` must decode those that the shift declares.
    shift = -3.0 if decode == "linear" else 0.0
    experiment.adopt({"robust": {"threshold_shift": shift}})
    found = {name: np.sum(values) for name, values in experiment.run_batch(0, 1)["arms"]["robust"].items()}

    deployment = simulator.deployment()
    draw = simulator.trials(deployment, "test", [0], 8)
    recording = ug.Recording.of_deployment(deployment, draw.received[0].numpy())
    recording.data, recording.modulation = draw.data[0].numpy(), "qpsk"
    recording.spreading = deployment.payload.spreading.numpy()
    result = ug.detect(recording, "robust", decode=decode, threshold=shift, workers=1, device="cpu")
    frames, users = result.packets.T
    sent = draw.activity[0].numpy()[frames, users]
    wrong = ((result.bit_llr > 0) != draw.bits[0].numpy()[frames, users])[sent]
    assert found["wrong_bits"] == wrong.sum() > 0 and found["false_alarms"] == (~sent).sum()
    assert found["lost_packets"] == draw.activity.sum() - (~wrong.any(1)).sum()


@pytest.mark.quick
def test_by_default_a_detector_meets_its_linear_self_and_the_oracle(run):
    results, said = run(trials=32, trials_per_deployment=4)
    assert list(results["detectors"]) == ["unfolded", "unfolded+linear", "oracle"]
    joint, linear, oracle = (lost + invented for (lost, _), (invented, _), _ in by_detector(results).values())
    assert oracle <= joint < 0.8 * linear
    assert results["detectors"]["unfolded+linear"]["packet_errors_over_first"] == pytest.approx(linear / joint)
    assert "Verdict: unfolded loses or invents fewer packets than unfolded+linear" in said


def test_endings_override_the_setting_and_combine_in_any_order(run):
    names = ["robust+undecoded", "robust+joint", "robust@4+linear+true", "robust@4+true+linear"]
    found = run(detector="robust", decode="linear", compare=names, trials=4)[0]["detectors"]
    assert [each.get("decode") for each in found.values()] == ["linear", None, "joint", "linear", "linear"]
    assert found["robust"]["edr_counts"] == found["robust+undecoded"]["edr_counts"]
    assert counts(found[names[2]]) == counts(found[names[3]]) and RATES[0] not in found[names[0]]


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"data_symbols": 0, "spreading_length": None}, {"decode": "linear"}, "decode=linear needs data"),
        ({"data_symbols": 0, "spreading_length": None}, {"study": sweep(["ep+joint"])}, r"ep\+joint needs data"),
        ({}, {"decode": "joint", "fronthaul": ug.Fronthaul("df", 3)}, "forwards only LLRs"),
        ({}, {"decode": "jiont"}, "decode=jiont"),
        ({}, {"compare": ["robust+linear+joint"]}, "two decoders"),
    ],
)
def test_a_decoder_that_cannot_run_is_refused(run, changes, settings, message):
    with pytest.raises(ug.InputError, match=message):
        run(changes, **settings)


def test_a_false_alarm_rate_is_met_after_joint_and_linear_never_decodes_for_it(run, monkeypatch):
    frames, call = {"joint": 0, "linear": 0}, Decoder.__call__

    def counted(self, network, detection, *rest):
        frames[self.method] += detection.llr.shape[:2].numel()
        return call(self, network, detection, *rest)

    monkeypatch.setattr(Decoder, "__call__", counted)
    results, said = run(false_alarm=0.25, compare=["unfolded+linear"], trials=16)
    assert frames["linear"] == 16 * 2 < frames["joint"]
    assert [each["false_alarm_rate"] for each in results["detectors"].values()] == pytest.approx([0.25] * 2, rel=0.3)
    assert "Lost/first" in said


@pytest.mark.parametrize("changes", [{"frequency_offset": 0.4}, {"impulse_rate": 0.05, "impulse_db": 40}])
def test_the_oracle_is_told_what_would_otherwise_lose_most_packets(run, changes):
    results, _ = run(changes | {"snr_db": 10}, study=sweep(["oracle"], [12]))
    (lost, sent), _, _ = counts(results["points"][0]["detectors"]["oracle"])
    assert lost <= 0.05 * sent


def test_what_cannot_have_packets_says_why(run):
    results, said = run({"delay_spread": 0.05}, compare=["oracle"], decode="linear", drift="none", trials=2)
    assert RATES[0] not in results["detectors"]["oracle"] and "Under a delay spread" in said
    results, said = run(fronthaul=ug.Fronthaul("df", 3), compare=[], trials=2, folder="df")
    assert RATES[0] not in results["detectors"]["unfolded"] and "are not decoded" in said


@needs_fork
def test_shards_workers_and_saved_trials_give_the_same_counts(run):
    common = {"fronthaul": ug.Fronthaul("qf", 4), "top": "known"}
    whole, _ = run(folder="whole", workers=2, **common)
    assert run(shard=0, shards=2, **common)[0] is None
    assert by_detector(run(shard=1, shards=2, **common)[0]) == by_detector(whole)
    swapped, said = run(decode="linear", compare=["unfolded+joint"], **common)
    assert "8 of them from an earlier run" in said
    assert list(by_detector(swapped).values()) == [by_detector(whole)[name] for name in ("unfolded+linear", "unfolded")]


def test_training_seeds_each_decode(run):
    results, said = run(checkpoint=["general", "untrained"], compare=[], decode="linear", trials=4)
    summary = results["detectors"]["unfolded"]
    assert summary[RATES[0]] == pytest.approx(np.mean(summary["seeds"][RATES[0]]))
    assert len(summary["seeds"]["bit_error_rate"]) == 2 and "Packets lost / sent" in said
