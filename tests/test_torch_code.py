"""The detectors in a user's own torch code: learned pilots, saved controls, export, and plain arrays."""

import os
import subprocess
import sys
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import torch
from conftest import ROOT, tiny_case
from torch.nn.functional import binary_cross_entropy_with_logits, normalize

import unfolded_gamp as ug

CELL = {"users_per_cell": 40, "pilot_length": 12, "antennas": 2, "snr_db": 0.0}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("analytic", {}),
        ("vamp", {}),
        ("unfolded", {}),
        ("unfolded", {"antennas": 1}),
        ("unfolded", {"pilot_length": 36, "snr_db": -8.0}),
        ("robust", {"delay_spread": 0.1, "max_delay": 1}),
        ("robust", {"angular_spread_deg": 10.0, "known_covariances": True}),
    ],
)
def test_the_gradient_in_the_pilots_matches_finite_differences(name, changes):
    simulator = ug.Simulator(ug.load_scenario("cell", **CELL | changes))
    deployment = simulator.told_the_drift(simulator.deployment("train"))
    detector = ug.make_detector(name, iterations=3, tolerance=0).double()
    draws = list(islice(simulator.frames(deployment, "train", 0, dense=True), 4))
    received, channels, activity = (
        torch.stack([getattr(draw, part) for draw in draws]) for part in ("received", "channels", "activity")
    )
    start = deployment.pilots.to(torch.complex128)
    direction = torch.randn(start.shape, dtype=start.dtype, generator=torch.Generator().manual_seed(0)) / 4

    def loss(step):
        network = ug.Network.build(deployment, "float64", pilots=start + step * direction)
        samples = (received + step * torch.einsum("ln,tnum->tulm", direction, channels.to(start.dtype)))[None]
        with torch.no_grad():
            detector(network, samples)  # what the network derives here must keep its gradient
        return (detector(network, samples).llr.sigmoid() - activity.double()).square().sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    loss(step).backward()
    assert step.grad.item() == pytest.approx((loss(1e-6) - loss(-1e-6)).item() / 2e-6, rel=1e-4)


def test_a_short_loop_learns_pilots_that_make_fewer_errors_on_unseen_draws():
    simulator = ug.Simulator(ug.load_scenario("cell", users_per_cell=30, pilot_length=6, snr_db=0.0))
    deployment, detector = simulator.deployment("train"), ug.make_detector("unfolded", iterations=3)

    def detect(pilots, split, trials):
        draw = simulator.trials(deployment.with_pilots(pilots), split, trials, frames=2)
        return detector(ug.Network.build(deployment, pilots=pilots), draw.received), draw.activity

    @torch.no_grad()
    def errors(pilots):
        detection, activity = detect(normalize(pilots, dim=0), "test", range(400))
        return (detection.active != activity).sum()

    pilots = deployment.pilots.clone().requires_grad_()
    optimizer = torch.optim.Adam([pilots], 0.02)
    for step in range(40):
        detection, activity = detect(normalize(pilots, dim=0), "train", range(32 * step, 32 * step + 32))
        optimizer.zero_grad()
        binary_cross_entropy_with_logits(detection.llr, activity.float()).backward()
        optimizer.step()
    assert errors(pilots) < 0.9 * errors(deployment.pilots)


def test_a_route_that_detaches_the_pilots_warns(recording):
    pilots = torch.tensor(recording.pilots, requires_grad=True)
    with pytest.warns(ug.DetectionWarning, match=r"Network\.build\(deployment, pilots=A\)"):
        replace(recording, pilots=pilots)
    with pytest.warns(ug.DetectionWarning, match=r"scenario\.pilots is detached"):
        ug.load_scenario("cell", pilots=pilots)
    with pytest.raises(ug.InputError, match=r"expected \[L, N\] = \[16, 210\]"):
        ug.Network.build(recording.deployment(), pilots=pilots.T)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ug.make_detector("unfolded"),
        lambda: ug.make_detector("unfolded", "untrained", iterations=3),
        lambda: ug.UnfoldedDetector(3, form="pooled"),
    ],
)
def test_a_detector_from_an_own_loop_is_saved_and_gives_the_same_results(make, tmp_path):
    (_, network, draw), detector = tiny_case(dtype=torch.float32), make()
    before = detector.describe()
    binary_cross_entropy_with_logits(detector(network, draw.received).llr, draw.activity.float()).backward()
    with torch.no_grad():
        for values in (each for each in detector.parameters() if each.grad is not None):
            values[2] -= 0.2 * values.grad[2].sign()
    ug.save_detector(str(tmp_path / "new" / "mine.ckpt"), detector)
    loaded = ug.make_detector("unfolded", tmp_path / "new" / "mine.ckpt")
    assert loaded.describe() == detector.describe() != before
    torch.testing.assert_close(loaded(network, draw.received).llr, detector(network, draw.received).llr)


def test_what_cannot_be_saved_as_it_is_is_named(tmp_path):
    detector, path = ug.UnfoldedDetector(2), tmp_path / "mine.ckpt"
    values = detector.layers[1].values.data
    values[0] = 1.2
    with pytest.warns(ug.DetectionWarning, match="damping left the allowed range"):
        ug.save_detector(path, detector)
    assert ug.make_detector("unfolded", path).schedule()["damping"] == [1, 1] and values[0] > 1
    values[0] = torch.nan
    for unsaveable, message in ((detector, "NaN"), (ug.RobustDetector(), "got RobustDetector")):
        with pytest.raises(ug.InputError, match=message):
            ug.save_detector(path, unsaveable)
    assert ug.make_detector("unfolded", path).iterations == 2


class Llrs(torch.nn.Module):
    def __init__(self, detector, network):
        super().__init__()
        self.detector, self.network = detector, network

    def forward(self, received):
        return self.detector(self.network, received).llr


@pytest.mark.oldest
@pytest.mark.parametrize("antennas", [1, 4])
def test_a_fixed_depth_exports(antennas, tmp_path):
    _, network, draw = tiny_case(dtype=torch.float32, antennas=antennas, tiers=1)
    module = Llrs(ug.make_detector("unfolded", iterations=2), network)
    expected = module(draw.received[1:])
    torch.export.save(torch.export.export(module, (draw.received[:1],), strict=False), tmp_path / "detector.pt2")
    program = torch.export.load(tmp_path / "detector.pt2")
    torch.testing.assert_close(program.module()(draw.received[1:]), expected, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(module(draw.received[1:]), expected)


@pytest.mark.oldest
def test_the_default_depth_says_how_to_export():
    _, network, draw = tiny_case(dtype=torch.float32, antennas=4, tiers=1)
    module = Llrs(ug.make_detector("unfolded"), network)
    module(draw.received)
    with pytest.raises(ug.InputError, match="fix its depth"):
        torch.export.export(module, (draw.received,), strict=False)


def test_one_gain_serves_all_links_and_a_wrong_shape_is_named(recording):
    plain = ug.Recording(recording.pilots, recording.received, 1.0, 0.1, 0.1, 0.9)
    assert plain.deployment().links.gains.tolist() == [1.0] * 210 * 7
    for name, value in {"gains": [1, 2], "received": recording.received[0], "noise_variance": [1, 2]}.items():
        with pytest.raises(ug.InputError, match=f"{name} has shape"):
            replace(plain, **{name: value}).deployment()


@pytest.mark.parametrize("name", ["analytic", "robust", "unfolded", "si_amp", "covariance"])
def test_a_detector_takes_numpy_arrays(name):
    _, network, draw = tiny_case(dtype=torch.float32, tiers=1)
    detector, received = ug.make_detector(name, iterations=2), draw.received.numpy()
    expected = detector(network, draw.received.flip(0)).llr
    torch.testing.assert_close(detector(network, received[::-1]).llr, expected)
    with pytest.raises(ug.InputError, match="numeric array"):
        detector(network, "in.npz")
    with pytest.raises(ug.InputError, match="takes a Network first, got ndarray"):
        detector(received)
    prior = np.full((2, 30), -1.0)
    expected = detector(network, received, prior=torch.tensor(prior).float()).llr
    torch.testing.assert_close(detector(network, received, prior=prior).llr, expected)


def test_a_result_shows_a_summary_and_plots(recording):
    result = ug.detect(recording)
    assert len(repr(result)) < 500 and "EDR: " in repr(result) and len(repr(recording)) < 500
    hits, misses, false_alarms = (len(each.get_offsets()) for each in result.plot().axes[0].collections)
    assert hits + misses == recording.activity.sum() and misses + false_alarms == result.scores["edr_counts"][0]
    survey = ug.survey(recording, passes=1)
    assert len(repr(survey)) < 1000 and "7 frames, 210 users" in repr(survey) and survey.plot().axes


@pytest.mark.parametrize("arguments", [["--help"], ["simulate", "scenario=cell", "frames=1", "output=out.npz"]])
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_reader_that_has_left_costs_nothing(tmp_path, arguments, unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": unbuffered}
    command = [sys.executable, "-m", "unfolded_gamp", *arguments]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, cwd=tmp_path, env=environment, timeout=100)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert arguments == ["--help"] or np.load(tmp_path / "out.npz")["received"].shape == (1, 1, 30, 8)
