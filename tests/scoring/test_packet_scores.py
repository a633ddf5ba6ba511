"""Packets lost and invented, and the bit error rate."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from packets import bits_of_sent, detect, failures, with_data

import unfolded_gamp as ug
from unfolded_gamp.scoring.metrics import count_decisions, summarise
from unfolded_gamp.scoring.packets import count_packets


def summary_of(active, activity, wrong):
    """For [trials, frames, N], and which bits are ``wrong``."""
    bits = np.random.default_rng(0).random(wrong.shape) < 0.5
    active, activity, bits, llr = map(torch.tensor, (active, activity, bits, np.where(bits ^ wrong, 3.0, -3.0)))
    counts = count_decisions(active, activity) | count_packets(active, llr, activity=activity, bits=bits)
    return summarise({name: values.numpy() for name, values in counts.items()})


@pytest.mark.quick
def test_each_fate_of_a_packet_is_counted_once():
    # Right, two wrong bits, missed, invented twice, and silent. Only the second's bits are read.
    activity, active = np.array([[[1, 1, 1, 0, 0, 0]]], bool), np.array([[[1, 1, 0, 1, 1, 0]]], bool)
    wrong = np.arange(4) < np.array([[[0, 2, 3, 4, 0, 1]]])[..., None]
    summary = summary_of(active, activity, wrong)
    assert summary["lost_packet_rate_counts"] == [2, 3]
    assert summary["invented_packet_rate_counts"] == [2, 4]
    assert summary["bit_error_rate_counts"] == [2, 8]
    assert summary["bit_error_rate"] == 0.25


def test_rates_without_packets_are_none():
    nobody = np.zeros((5, 1, 3), bool)
    summary = summary_of(nobody, nobody, np.ones((5, 1, 3, 2), bool))
    for name in ("lost_packet_rate", "invented_packet_rate", "bit_error_rate"):
        assert (summary[name], summary[f"{name}_interval"]) == (None, [0, 1])


@pytest.mark.parametrize(("trials", "failing"), [(16, 0.002), (16, 0.05), (1, 0.05)])
def test_the_interval_holds_where_wrong_bits_gather_in_a_few_packets(trials, failing):
    generator, sent, stray = np.random.default_rng(1), np.ones((trials, 2, 10), bool), 1e-4
    truth, held = failing * 0.5 + (1 - failing) * stray, 0
    for _ in range(200):
        chance = np.where(generator.random(sent.shape) < failing, 0.5, stray)[..., None]
        low, high = summary_of(sent, sent, generator.random((*sent.shape, 32)) < chance)["bit_error_rate_interval"]
        held += low <= truth <= high
    assert held >= 186


def test_detect_scores_the_packets_that_it_returns():
    recording = with_data(12, snr_db=-2)
    result = detect(recording, decode="linear")
    (lost, sent), (invented, declared) = (result.scores[f"{kind}_packet_rate_counts"] for kind in ("lost", "invented"))
    _, wrong = bits_of_sent(result, recording)
    assert (sent, declared) == (recording.activity.sum(), len(result.packets))
    assert lost + invented == failures(result, recording) > 0
    assert result.scores["bit_error_rate_counts"] == [wrong.sum(), wrong.size]
    assert f"({lost}/{sent})" in next(line for line in repr(result).splitlines() if line.startswith("Packets lost"))
    assert "bit_error_rate" not in detect(recording, decode="none").scores


def test_bits_without_activity_are_not_scored():
    with pytest.warns(ug.DetectionWarning, match="bits but no activity"):
        result = detect(replace(with_data(8), activity=None), decode="linear")
    assert "lost_packet_rate" not in result.scores
