import socket
import subprocess
import sys

import numpy as np
import pytest
from conftest import TINY, relative_error

from unfolded_gamp import Network, Simulator, load_scenario, save_recording, simulate


def in_two_ranks(settings):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, *launcher, "-m", "unfolded_gamp", "detect", *settings, "output=two.npz"]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, timeout=200).stdout


def test_two_ranks_learn_the_same_drift_and_give_the_same_delays_and_responses(run, tmp_path):
    recording = simulate("small", frames=4, antennas=4, frequency_offset=0.2, max_delay=1, device="cpu", **TINY)
    save_recording(tmp_path / "in.npz", recording)
    settings = ["input=in.npz", "dtype=float64", "device=cpu", "max_delay=1", "responses=true"]
    run("detect", *settings, "output=one.npz")
    assert "Drift along the pilot (learned)" in in_two_ranks(settings)
    one, two = np.load("one.npz"), np.load("two.npz")
    for name in ("pilot_correlation", "llr", "estimates", "responses", "delays"):
        assert relative_error(two[name], one[name]) < 1e-5


@pytest.mark.parametrize(
    "overrides", [["detector=analytic"], ["detector=robust", "fronthaul=df", "window.streaming=true"]]
)
def test_two_ranks_give_the_one_process_result(run, recording_file, overrides):
    settings = ["input=in.npz", "dtype=float64", "device=cpu", *overrides]
    run("detect", *settings, "output=one.npz")
    printed = in_two_ranks(settings)
    one, two = np.load("one.npz"), np.load("two.npz")
    np.testing.assert_allclose(two["llr"], one["llr"], rtol=1e-7, atol=1e-7)
    assert relative_error(two["estimates"], one["estimates"]) < 1e-9
    assert (two["iterations"] == one["iterations"]).all()
    assert f"{(3 if 'fronthaul=df' in overrides else 4) * 210 * 8:,} bytes of activity messages" in printed


def test_two_ranks_decode_the_same_bits(run, tmp_path):
    recording = simulate("small", frames=4, antennas=2, data_symbols=3, spreading_length=8, device="cpu", **TINY)
    save_recording(tmp_path / "in.npz", recording)
    settings = ["input=in.npz", "dtype=float64", "device=cpu"]
    run("detect", *settings, "output=one.npz")
    assert f"{4 * 210 * 8:,} bytes of activity messages" in in_two_ranks(settings)
    one, two = np.load("one.npz"), np.load("two.npz")
    for name in ("packets", "bit_llr", "llr", "estimates"):
        assert relative_error(two[name], one[name]) < 1e-5


def test_a_rank_holds_only_its_own_pilots():
    deployment = Simulator(load_scenario("small")).deployment()
    network = Network.build(deployment, aps=[2], block_entries=1)
    assert [block.pilots.shape for block in network.blocks] == [(1, 120, deployment.links.counts[2])]
