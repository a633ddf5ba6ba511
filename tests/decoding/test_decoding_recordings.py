"""``detect`` on recordings with data."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import needs_fork, shared_file
from own_parts import Gaussian
from packets import bits_of_sent, detect, failures, with_data
from scipy.io import loadmat

import unfolded_gamp as ug
from unfolded_gamp.decoding import decoder
from unfolded_gamp.receiver import packets

# Windows this small and hard do not always settle.
pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
UNSPREAD = {"spreading_length": 1, "antennas": 8, "data_symbols": 12, "snr_db": 5, "p_active": 0.06, "p_stay": 0.06}


def both(recording, **settings):
    return [failures(detect(recording, decode=method, **settings), recording) for method in ("joint", "linear")]


@pytest.mark.parametrize(("name", "limit"), [("spread", 8), ("one_antenna", 30), ("unspread", 22)])
def test_the_shared_inputs_are_within_their_limits(name, limit):
    path = shared_file(f"inputs/bits_{name}.npz")
    assert failures(detect(path), ug.Recording(**np.load(path))) <= limit


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({}, marks=pytest.mark.quick),
        {"antennas": 1, "spreading_length": 16, "modulation": "bpsk"},
        {"modulation": "16qam", "snr_db": 8},
        UNSPREAD,
        UNSPREAD | {"modulation": "16qam", "snr_db": 12},
        {"scenario": "small", "frames": 4, "users_per_cell": 40, "spreading_length": 14, "snr_db": 5},
    ],
    ids=["spread", "bpsk", "16qam", "unspread", "unspread 16qam", "seven cells"],
)
def test_joint_loses_far_fewer_packets(changes):
    joint, linear = both(with_data(**changes))
    assert linear >= 5 and joint <= 0.7 * linear


def test_joint_refines_the_activity_and_the_channels_and_linear_leaves_them():
    recording = with_data(snr_db=0)
    none, linear, joint = (detect(recording, decode=method) for method in ("none", "linear", None))
    assert none.packets is None and none.bit_llr is None
    assert np.array_equal(none.llr, linear.llr) and np.array_equal(none.estimates, linear.estimates)
    assert joint.scores["edr"] < none.scores["edr"] / 2 and joint.scores["nmse_db"] < none.scores["nmse_db"] - 3
    for result in (linear, joint):
        assert np.array_equal(result.packets, np.argwhere(result.active))
        assert result.bit_llr.shape == (len(result.packets), 12)


def test_a_frames_result_depends_neither_on_its_batch_nor_on_the_unit(monkeypatch):
    recording = with_data(6, "small", users_per_cell=10)
    whole = detect(recording, dtype="float64")
    monkeypatch.setattr(decoder, "_BATCH_BYTES", {})
    norms = np.random.default_rng(0).uniform(0.1, 10, 70)
    rescaled = replace(recording, pilots=recording.pilots * norms, spreading=recording.spreading * norms)
    rescaled = replace(rescaled, gains=recording.gains / norms[:, None] ** 2, channels=None)
    np.testing.assert_allclose(detect(rescaled, dtype="float64").bit_llr, whole.bit_llr, rtol=1e-3, atol=1e-3)


@needs_fork
@pytest.mark.parametrize("streaming", [False, True])
def test_workers_change_nothing(monkeypatch, streaming):
    monkeypatch.setattr(packets, "_MOST_FRAMES", 2)
    recording = with_data(36, users_per_cell=20)
    one, two = (detect(recording, workers=count, window={"streaming": streaming}, dtype="float64") for count in (1, 2))
    assert np.array_equal(one.packets, two.packets) and failures(one, recording) < 0.1 * recording.activity.sum()
    np.testing.assert_allclose(one.bit_llr, two.bit_llr, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "output"),
    [
        ({"impulse_rate": 0.08, "impulse_db": 27.0}, ug.Impulses([0, 27], [92, 8])),
        ({"impulse_rate": 0.08, "impulse_db": 27.0, "impulses_shared": True}, ug.Impulses([0, 27], [92, 8], True)),
        ({"clip_level": 0.7, "snr_db": 10, "modulation": "16qam"}, ug.Clipping()),
    ],
    ids=["impulses", "bursts", "clipping"],
)
@pytest.mark.parametrize("method", ["linear", "joint"])
def test_the_output_channel_serves_the_data_too(changes, output, method):
    recording, model = with_data(10, **changes), ug.Model(output=output)
    network = ug.Network.build(recording.deployment())
    received, data = recording.received[:, None], recording.data[:, None]
    with torch.no_grad():
        detection = ug.make_detector("robust", model=model)(network, received)
    decode, truth = ug.Decoder.of(recording.deployment(), method), torch.tensor(recording.bits)[:, None]
    found = detection.active & torch.tensor(recording.activity)[:, None]
    modelled, ignored = (
        ((decode(network, detection, received, data, each).bit_llr > 0) != truth)[found].sum() for each in (model, None)
    )
    assert modelled < 0.7 * ignored


def test_covariances_and_steady_parts_help():
    recording = with_data(24, antennas=4, snr_db=-10, angular_spread_deg=5, steady_share=0.9, known_covariances=True)
    plain = replace(recording, link_covariances=None, link_steady=None)
    network = ug.Network.build(recording.deployment())
    arguments = (ug.RobustDetector()(network, recording.received[None]), recording.received[None], recording.data[None])
    truth, decode = torch.tensor(recording.channels[:, :, 0]), ug.Decoder.of(recording.deployment())
    known, unknown = (
        (decode(each, *arguments).estimates[0] - truth).norm()
        for each in (network, ug.Network.build(plain.deployment()))
    )
    assert known < 0.85 * unknown


def test_a_users_denoiser_is_the_decoders_prior():
    class Deaf(Gaussian):
        def forward(self, r, tau, gain):
            evidence, mean, variance = super().forward(r, tau, gain)
            return evidence, -mean, variance

    recording = with_data(4)
    network, decode = ug.Network.build(recording.deployment()), ug.Decoder.of(recording.deployment(), "linear")
    arguments = (network, ug.RobustDetector()(network, recording.received[None]), recording.received[None])
    ours, same, turned = (
        decode(*arguments, recording.data[None], ug.Model(channel=prior)).bit_llr
        for prior in (None, Gaussian(), Deaf())
    )
    torch.testing.assert_close(same, ours, rtol=1e-3, atol=1e-3)
    assert (turned * ours).sum() < 0


@pytest.mark.parametrize(
    "settings",
    [
        {"traffic": "general"},
        {"gain_errors": "learn"},
        {"model": "learn"},
        {"model": "learn", "window": {"streaming": True}},
        {"fronthaul": {"scheme": "qf", "bits": 4}},
        {"fronthaul": {"scheme": "qf", "bits": 4, "quantiser": "transform"}},
        {"detector": "analytic"},
        {"detector": "somp"},
        {"detector": "covariance"},
        {"top": "known"},
        {"dtype": "float64", "strongest_aps": 1},
    ],
    ids=str,
)
def test_it_works_beside(settings):
    recording = with_data(12, users_per_cell=40, snr_db=5)
    assert failures(detect(recording, **settings), recording) <= 0.1 * recording.activity.sum()


def test_an_operating_point_holds():
    recording = with_data(snr_db=0)
    assert (detect(recording, top=3).active.sum(1) == 3).all()
    assert len(detect(recording, threshold=1e4).packets) == 0
    joint, none = (detect(recording, false_alarm=0.05, decode=method) for method in ("joint", "none"))
    assert np.array_equal(joint.active, none.active) and joint.scores["nmse_db"] < none.scores["nmse_db"] - 2


@pytest.mark.parametrize("changes", [{"pilot_length": 20}, UNSPREAD | {"pilot_length": 20}], ids=["spread", "unspread"])
def test_frequency_offsets_are_followed_through_the_data(changes):
    recording = with_data(frequency_offset=0.4, **{"snr_db": 6} | changes)
    joint, linear = both(recording, frequency_offset=0.4)
    assert joint <= linear <= 0.3 * recording.activity.sum() and joint <= 0.1 * recording.activity.sum()
    assert failures(detect(recording, drift="none"), recording) > 0.5 * recording.activity.sum()


@pytest.mark.parametrize(("offset", "symbols"), [(0.08, 6), (0.02, 30)])
def test_an_offset_too_small_for_the_pilots_is_found_in_the_data(offset, symbols):
    recording = with_data(8, frequency_offset=offset, snr_db=6, data_symbols=symbols)
    found, ignored = detect(recording), detect(recording, drift="none")
    assert found.pilot_correlation is None and found.fit.ok and not ignored.fit.ok
    assert failures(found, recording) < failures(ignored, recording) / 4


def test_long_data_on_constant_channels_show_no_ramps():
    recording = with_data(6, snr_db=3, data_symbols=60)
    found, told = (detect(recording, decode="linear", drift=drift).bit_llr for drift in ("auto", "none"))
    assert np.array_equal(found, told)


def test_a_frame_that_overloads_the_pilots_gets_more_rounds(monkeypatch):
    sizes = {"users_per_cell": 280, "pilot_length": 34, "spreading_length": 22, "data_symbols": 8}
    recording = with_data(4, p_active=0.075, p_stay=0.075, snr_db=6, **sizes)
    longer = failures(detect(recording), recording)
    monkeypatch.setattr(decoder, "_MORE_ROUNDS", decoder._ROUNDS)
    assert longer < failures(detect(recording), recording) / 2


def test_users_outside_coverage_invent_no_packets():
    sizes = {"users_per_cell": 15, "pilot_length": 10, "spreading_length": 24, "data_symbols": 12}
    recording = with_data(10, "small", seed=1, snr_db=16, p_active=0.13, p_stay=0.15, **sizes)
    joint, linear = both(recording)
    assert joint <= linear + 1


def test_a_score_rules_nobody_out():
    recording = with_data(snr_db=0)
    assert failures(detect(recording, "covariance"), recording) <= failures(detect(recording), recording) + 3


def test_missing_data_are_left_out():
    recording = with_data(8, antennas=3, snr_db=8)
    recording.data[0] = 0
    recording.data[1, :, :10] = 0
    recording.data[2:, :, :, 0] = 0
    recording.received[3] = recording.data[3] = 0
    result, pilots_alone = detect(recording), detect(recording, decode="none")
    frames = result.packets[:, 0]
    assert np.isfinite(result.bit_llr).all() and np.isfinite(result.estimates).all() and 3 not in frames
    assert np.array_equal(result.active[0], pilots_alone.active[0])
    assert np.abs(result.bit_llr[frames == 0]).max() < 1e-6 and np.abs(result.bit_llr[frames == 1, :2]).max() < 1e-6
    llr, wrong = bits_of_sent(result, recording)
    assert (np.abs(llr) > 5).mean() > 0.7 and not wrong[np.abs(llr) > 5].any()


def test_wrong_codes_spoil_no_decision():
    recording = with_data(snr_db=8)
    recording.spreading = np.roll(recording.spreading, 1, 1)
    result = detect(recording)
    assert result.scores["edr"] <= detect(recording, decode="none").scores["edr"] + 0.005
    assert result.fit.kinds == ["codes"]


@pytest.mark.parametrize("method", ["linear", "joint"])
def test_nobody_is_active(method):
    recording = with_data(4, antennas=16, snr_db=20, p_active=1e-6, p_stay=0.1)
    assert detect(recording, decode=method).bit_llr.shape == (0, 12)


def test_the_command_writes_packets_in_every_format(run, tmp_path):
    recording = with_data(6)
    ug.save_recording(tmp_path / "in.npz", recording)
    printed = run("detect", "input=in.npz", "output=[a.npz,a.mat,a.csv]").out
    written, matlab = np.load("a.npz"), loadmat("a.mat")
    assert f"Decoder joint: {len(written['packets'])} packets of 12 bits, as 6 qpsk symbols of 10 samples" in printed
    for name in ("packets", "bit_llr"):
        np.testing.assert_array_equal(matlab[name], written[name])
    header, *rows = csv.reader(Path("a.csv").read_text().splitlines())
    assert header[3:] == [f"bit_llr_{number}" for number in range(12)]
    np.testing.assert_array_equal(np.array(rows, float)[:, :2], written["packets"])
    np.testing.assert_allclose(np.array(rows, float)[:, 3:], written["bit_llr"], rtol=1e-3)
    assert "not decoded" in run("detect", "input=in.npz", "output=b.npz", "fronthaul=df", "fronthaul.bits=4").out


def test_refusals():
    recording = with_data(4)
    with pytest.raises(ug.InputError, match="decode=soft is not one of"):
        detect(recording, decode="soft")
    with pytest.raises(ug.InputError, match="decode=linear needs data"):
        detect(replace(recording, data=None, bits=None, spreading=None, modulation=None), decode="linear")
    with pytest.raises(ug.InputError, match="fronthaul=df forwards only LLRs"):
        detect(recording, decode="joint", fronthaul={"scheme": "df", "bits": 4})
    network, decode = ug.Network.build(recording.deployment()), ug.Decoder.of(recording.deployment())
    detection = ug.RobustDetector(2)(network, recording.received[None])
    for data, named in ((recording.data[None, :2], "frames"), (recording.data[None, :, :, :7], "60, antennas")):
        with pytest.raises(ug.InputError, match=f"data has .*{named}"):
            decode(network, detection, recording.received[None], data)
