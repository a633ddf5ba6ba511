"""The fit check names data that are not what the recording states, and no others."""

from dataclasses import replace

import numpy as np
import pytest
from packets import detect, with_data

import unfolded_gamp as ug

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
CLEAR = {"snr_db": 8, "pilot_length": 18, "data_symbols": 10}
UNSPREAD = {"spreading_length": 1, "antennas": 16}


def findings(recording, **settings):
    found = detect(replace(recording, bits=None), decode="linear", **settings).fit.findings
    return [each for each in found if each.kind in ("codes", "modulation")]


@pytest.mark.parametrize("changes", [{}, UNSPREAD], ids=["spread", "unspread"])
@pytest.mark.parametrize("sent", ["bpsk", "qpsk", "16qam"])
def test_the_true_modulation_is_named(sent, changes):
    recording = with_data(modulation=sent, **CLEAR | changes)
    for stated in ("bpsk", "qpsk", "16qam"):
        found = findings(replace(recording, modulation=stated))
        assert [each.kind for each in found] == ([] if stated == sent else ["modulation"])
        assert all(f"Give modulation={sent}" in each.message for each in found)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda each: {"spreading": each.spreading.conj()},
        lambda each: {"spreading": each.spreading[:, ::-1]},
        lambda each: {"spreading": each.spreading * np.sqrt(18)},
        lambda each: {"spreading": each.spreading / 3},
        lambda each: {"data": each.data.reshape(16, 1, 10, 10, 2).swapaxes(2, 3).reshape(16, 1, 100, 2)},
        lambda each: {"data": np.roll(each.data, 1, 0)},
        lambda each: {"data": np.roll(each.data, 1, 2)},
    ],
    ids=["conjugated", "order", "too strong", "too weak", "interleaved", "other frames", "one sample late"],
)
def test_wrong_codes_are_named(spoil):
    recording = with_data(**CLEAR)
    assert [each.kind for each in findings(replace(recording, **spoil(recording)))] == ["codes"]


def test_a_turned_constellation_and_a_fading_channel_are_warned_of():
    recording = with_data(**CLEAR)
    turned = replace(recording, data=recording.data * np.exp(1j * np.pi / 4))
    with pytest.warns(ug.DetectionWarning, match="do not fit modulation=qpsk"):
        assert not detect(turned).fit.ok
    assert findings(with_data(delay_spread=0.1, **CLEAR))


@pytest.mark.parametrize("seed", range(12))
def test_right_data_get_no_warning(seed):
    random = np.random.default_rng(seed)
    changes = {
        "scenario": "cell" if seed % 4 else "small",
        "users_per_cell": 60 if seed % 4 else 15,
        "modulation": str(random.choice(["bpsk", "qpsk", "16qam"])),
        "antennas": int(random.choice([1, 2, 8])),
        "spreading_length": int(random.choice([1, 4, 16])),
        "snr_db": random.uniform(-8, 25),
        "p_active": random.uniform(0.02, 0.15),
        "frequency_offset": float(random.choice([0, 0, 0.2])),
    }
    assert not findings(with_data(8, seed=seed, **changes), frequency_offset=changes["frequency_offset"] or None)
