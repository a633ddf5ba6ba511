import pytest
from conftest import ROOT

from unfolded_gamp import DetectionWarning, detect, make_detector, simulate
from unfolded_gamp.cli.launch import compose
from unfolded_gamp.detectors.checkpoints import shipped_checkpoints


def test_shipped_checkpoints_are_small_and_record_their_commands():
    assert shipped_checkpoints() == ["antennas", "general", "paper"]
    for name in shipped_checkpoints():
        assert (ROOT / "unfolded_gamp" / "checkpoints" / f"{name}.ckpt").stat().st_size < 32000
        provenance = make_detector("unfolded", name).provenance
        assert (
            compose("train", provenance["command"].split()[2:]).scenario.name
            == provenance["settings"]["scenario"]["name"]
        )


def test_a_checkpoint_warns_far_outside_its_range():
    recording = simulate("small", 2, antennas=8)
    with pytest.warns(DetectionWarning) as caught:
        detect(recording, "unfolded", checkpoint="paper")
        detect(recording, "unfolded", checkpoint="general", iterations=2)
    (message,) = [str(warning.message) for warning in caught if "training range" in str(warning.message)]
    assert "8 antennas, trained on 1" in message
