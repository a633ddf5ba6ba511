import pytest

from unfolded_gamp import (
    detect,
    simulate,
)


@pytest.mark.parametrize("rate", [0.02, 0.004])
def test_a_target_false_alarm_rate_is_met(rate):
    result = detect(simulate("small", 40, device="cpu"), false_alarm=rate)
    assert result.scores["false_alarm_rate"] == pytest.approx(rate, rel=0.3)
