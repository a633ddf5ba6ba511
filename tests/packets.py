"""Recordings with data, and what a result makes of them."""

import numpy as np

import unfolded_gamp as ug

SPREAD = {"users_per_cell": 60, "pilot_length": 14, "antennas": 2, "snr_db": 3, "p_active": 0.08, "p_stay": 0.08}
SPREAD |= {"data_symbols": 6, "spreading_length": 10}


def with_data(frames=16, scenario="cell", seed=0, **changes):
    recording = ug.simulate(scenario, frames=frames, seed=seed, channels="dense", **SPREAD | changes)
    for name in ("received", "data", "activity", "bits", "channels"):
        setattr(recording, name, np.stack(list(getattr(recording, name))))
    return recording


def detect(recording, detector="unfolded", **settings):
    return ug.detect(recording, detector, **{"workers": 1, "device": "cpu", **settings})


def bits_of_sent(result, recording):
    """The LLRs of the packets that were sent and found, and whether each is wrong."""
    frames, users = result.packets.T
    sent = np.asarray(recording.activity)[frames, users]
    llr = result.bit_llr[sent]
    return llr, (llr > 0) != np.asarray(recording.bits)[frames, users][sent]


def failures(result, recording):
    """Packets lost or invented."""
    _, wrong = bits_of_sent(result, recording)
    return int(np.sum(recording.activity) - (~wrong.any(1)).sum() + len(result.packets) - len(wrong))
