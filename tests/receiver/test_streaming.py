"""The sliding window, and streaming."""

import io
import math
from dataclasses import replace

import pytest
import torch
from conftest import decide, tiny_case

from unfolded_gamp import (
    AnalyticDetector,
    Fronthaul,
    InputError,
    Network,
    RobustDetector,
    StreamingDetector,
    Window,
    make_detector,
)
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.gamp.refinement import refine_activity, steady_prior
from unfolded_gamp.receiver.receiver import Receiver


def drain(stream, frames):
    parts = [*(stream.push(frame) for frame in frames), stream.flush()]
    return Detection.in_sequence([part for part in parts if part is not None])


@pytest.mark.parametrize("batch_size", [1, 4, None])
def test_sliding_equals_separate_windows(batch_size):
    _, network, draw = tiny_case(frames=9)
    detector = AnalyticDetector(5)
    slid = decide(Receiver(detector, batch_size=batch_size), network, draw.received)
    for start, decided in ((0, [0, 1, 2]), (2, [3, 4]), (4, [5, 6]), (5, [7, 8])):
        alone = detector(network, draw.received[:, start : start + 4])
        torch.testing.assert_close(slid.llr[:, decided], alone.llr[:, [frame - start for frame in decided]])


@pytest.mark.parametrize(("lag", "step"), [(0, 1), (2, 1), (1, 2), (1, 3), (9, 2)])
def test_a_stream_decides_every_frame_at_its_lag(lag, step):
    _, network, draw = tiny_case(windows=1, frames=7)
    stream, decided = StreamingDetector(RobustDetector(), network, lag, step, 2), 0
    for count, frame in enumerate(draw.received[0], start=1):
        part = stream.push(frame)
        decided += 0 if part is None else part.llr.shape[1]
        assert decided == max(count // step * step - lag, 0)
    rest = stream.flush()
    assert decided + (0 if rest is None else rest.llr.shape[1]) == 7


def test_a_stream_carries_the_exact_forward_message():
    _, network, draw = tiny_case(frames=8)
    result = drain(StreamingDetector(RobustDetector(), network, lag=0), draw.received.unbind(1))
    prior = steady_prior(network.chain, 2, network.n_users)
    for frames in (1, 4, 8):
        filtered = refine_activity(result.evidence[:, :frames], network.chain, prior)
        torch.testing.assert_close(result.llr[:, frames - 1], filtered[:, -1])


def test_one_streamed_block_equals_one_window():
    _, network, draw = tiny_case(antennas=2)
    detector = RobustDetector(14, tolerance=0)
    streamed = drain(StreamingDetector(detector, network, 0, 4, 14), draw.received.unbind(1))
    torch.testing.assert_close(streamed.llr, detector(network, draw.received).llr)


@pytest.mark.parametrize("fronthaul", [Fronthaul(), Fronthaul("qf", 6), Fronthaul("df", 5, message="evidence")])
@pytest.mark.parametrize("name", ["analytic", "robust", "unfolded"])
@pytest.mark.parametrize("length", [16, 36])
def test_a_restored_stream_goes_on_as_if_unbroken(name, fronthaul, length):
    deployment, network, draw = tiny_case(windows=1, frames=9, antennas=2, pilot_length=length)
    detector = make_detector(name)
    first = StreamingDetector(detector, network, 1, 2, 3, fronthaul)
    for frame in draw.received[0, :5]:
        first.push(frame)
    file = io.BytesIO()
    torch.save(first.state_dict(), file)
    file.seek(0)
    regrouped = Network.build(deployment, torch.float64, block_entries=1)
    second = StreamingDetector(detector, regrouped, 1, 2, 3, fronthaul)
    second.load_state_dict(torch.load(file, weights_only=True))
    expected, found = (drain(stream, draw.received[0, 5:]) for stream in (first, second))
    torch.testing.assert_close(found.llr, expected.llr, rtol=1e-6, atol=1e-6)


def test_a_streams_state_does_not_grow():
    _, network, draw = tiny_case(windows=1, frames=30)
    stream, sizes = StreamingDetector(RobustDetector(), network, iterations=1), []
    for frame in draw.received[0]:
        stream.push(frame)
        torch.save(stream.state_dict(), file := io.BytesIO())
        sizes.append(file.tell())
    assert sizes[-1] == sizes[3]


def test_a_stream_refuses_bad_frames_and_foreign_state():
    _, network, draw = tiny_case(windows=1)
    stream = StreamingDetector(RobustDetector(), network)
    with pytest.raises(InputError, match="shape"):
        stream.push(draw.received[0, 0, :3])
    with pytest.raises(InputError, match="NaN"):
        stream.push(draw.received[0, 0] * math.nan)
    with pytest.raises(InputError, match="different lag"):
        StreamingDetector(RobustDetector(), network, lag=3).load_state_dict(stream.state_dict())


@pytest.mark.parametrize("batch_size", [2, None])
@pytest.mark.parametrize("window", [Window(4, 2, 1), Window(6, 1, 0), Window(3, 3, 0)])
def test_segments_line_up_with_one_stream(window, batch_size):
    # Without memory in the chain or a noise level shared by frames, a shorter past changes nothing.
    _, network, draw = tiny_case(windows=1, frames=23, p_stay=0.1)
    one, several = (
        decide(
            Receiver(
                RobustDetector(learn_noise=False),
                replace(window, streaming=True, segment=segment),
                Fronthaul(),
                2,
                batch_size,
            ),
            network,
            draw.received,
        )
        for segment in (0, 5)
    )
    torch.testing.assert_close(several.llr, one.llr, rtol=1e-6, atol=1e-6)
