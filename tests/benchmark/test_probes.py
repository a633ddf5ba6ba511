import pytest

from unfolded_gamp.benchmark import parts, probes
from unfolded_gamp.hardware import CPU

pytestmark = pytest.mark.quick


def test_ratios_to_the_floor_cancel_a_drifting_machine(monkeypatch):
    now, pace = [0.0], [1.0]
    monkeypatch.setattr(probes, "clock", lambda device: now[0])

    def work(amount):
        now[0] += amount * pace[0]
        pace[0] *= 1.1

    times = probes.against_floors({"job": lambda: work(3)}, {"floor": lambda: work(1)}, 5, CPU)["job"]
    assert times["floor"] == pytest.approx(3, rel=0.02) and times["seconds"] > 8


def test_the_benchmark_divides_each_call_by_its_iterations(monkeypatch):
    measured = {"seconds": 0.48, "floor": 24.0, "matmul floor": 18.0}
    monkeypatch.setattr(parts, "against_floors", lambda actions, *_: dict.fromkeys(actions, measured))
    rows = {row.pop("method"): row for row in parts.iteration(parts.Bench(0, "cpu", "float32", 1, 1, 1, 1), "small")}
    assert rows["plain"] == pytest.approx({"ms per frame-iteration": 10, "over floor": 2, "over matmul floor": 1.5})
    assert rows["unfolded"]["over floor"] == pytest.approx(2.4)
    assert rows["covariance (one frame)"]["ms per frame-iteration"] == pytest.approx(480)
