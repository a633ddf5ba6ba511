import pytest

from unfolded_gamp import Simulator, Window, load_scenario
from unfolded_gamp.evaluation.complexity import operation_counts

pytestmark = pytest.mark.quick


def test_operation_counts_by_hand():
    deployment = Simulator(
        load_scenario("small", users_per_cell=4, pilot_length=8, antennas=2, coverage_radius=9.0)
    ).deployment()
    found = operation_counts(deployment, Window())
    assert found["vamp"] == 6272 + 1568 + 5488 + 686 + 112 + 175 == found["si_amp"] - 28
    assert found["cs_mmv_gamp"] == 6272 + 476 + 2646 + 126
    assert found["analytic"] == 2 * (6272 + 476 + 2646 + 665)
