import pytest
import torch
from conftest import relative_error, tiny_case

import unfolded_gamp as ug
from unfolded_gamp.layout import precision

pytestmark = pytest.mark.quick


def test_strong_links_are_spared_the_rounding():
    _, network, _ = tiny_case(dtype=torch.float32, min_distance_m=1.0, transmit_power_dbm=40.0, coverage_radius=9.0)
    exact, mixed = network.blocks[0], network.in_bfloat16.blocks[0]
    channels = torch.randn(len(exact.users), 1, 8, 2, 1, 1, generator=torch.Generator().manual_seed(0))
    channels = channels * exact.gains.sqrt()
    error = (mixed.project(channels) - exact.project(channels)).square().mean()
    unspared = precision.Bfloat16Matrices(exact.pilots, False, exact.users[:, :0]).times(channels, True)
    assert 0 < error < 0.01 < (unspared - exact.matrices.times(channels, True)).square().mean()


@pytest.mark.parametrize("name", ["robust", "unfolded"])
def test_decisions_and_estimates_survive_gains_that_span_140_db(name):
    recording = ug.simulate("small", 4, device="cpu", users_per_cell=100, pilot_length=40, shadowing_db=20.0)
    gains = recording.deployment().links.gains
    assert gains.max() / gains.min() > 1e14
    full, mixed = (ug.detect(recording, ug.make_detector(name, precision=each)) for each in ("full", "mixed"))
    assert relative_error(mixed.llr, full.llr) > 0 and (mixed.active != full.active).mean() < 0.002
    assert mixed.scores["nmse_db"] == pytest.approx(full.scores["nmse_db"], abs=0.2)


@pytest.mark.parametrize("hardware", [False, True])
def test_auto_follows_the_hardware_and_spares_the_published_algorithms(monkeypatch, hardware):
    monkeypatch.setattr(precision, "_cpu_has_bfloat16", lambda: hardware)
    monkeypatch.setattr(precision, "_LEAST_ENTRIES", 0)
    single, double = (tiny_case(dtype=dtype)[1] for dtype in (torch.float32, torch.float64))
    assert (ug.RobustDetector().lay_out(single) is not single) == hardware
    assert ug.RobustDetector().lay_out(double) is double
    assert ug.AnalyticDetector().lay_out(single) is ug.RobustDetector(precision="full").lay_out(single) is single


@pytest.mark.slow
def test_rounding_does_not_keep_a_window_with_many_doubtful_users_from_settling():
    recording = ug.simulate("paper", 4, device="cpu", channels="none", tiers=2, p_stay=0.1)
    network = ug.Network.build(recording.deployment())
    with torch.no_grad():
        full = ug.RobustDetector(cavity=False, precision="full")(network, recording.received[None])
        # Only rounding is left to exceed this tolerance.
        mixed = ug.RobustDetector(tolerance=1e-4, cavity=False, precision="bfloat16")(network, recording.received[None])
    assert mixed.converged and mixed.iterations < 70
    errors = [(result.active[0].numpy() != recording.activity).sum() for result in (mixed, full)]
    assert errors[0] <= 1.02 * errors[1]
