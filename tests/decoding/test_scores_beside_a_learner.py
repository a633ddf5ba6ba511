"""Joint decoding treats mere scores alike, whether or not a stream learns."""

from types import SimpleNamespace

import torch
from conftest import decide
from packets import with_data

import unfolded_gamp as ug
from unfolded_gamp.receiver.packets import decode_in_order
from unfolded_gamp.receiver.receiver import Receiver


class Scoring(ug.RobustDetector):
    gives_posterior = False


def test_a_low_score_rules_nobody_out():
    recording = with_data(frames=2)
    deployment = recording.deployment()
    network, decoder = ug.Network.build(deployment), ug.Decoder.of(deployment, "joint")
    received, data = (torch.as_tensor(each)[None] for each in (recording.received, recording.data))
    found = decide(Receiver(Scoring(), workers=1), network, received)
    missed = int(recording.activity[0].argmax())
    found.llr[0, 0, missed] = found.evidence[0, 0, missed] = -1e3

    def decoded(learner):
        samples = zip(received.unbind(1), data.unbind(1), strict=True)
        receiver = Receiver(Scoring(), workers=1, learner=learner)
        return next(decode_in_order(decoder, receiver, network, [found], samples))

    alone, learning = decoded(None), decoded(SimpleNamespace(revision=None))
    assert learning.active[0, 0, missed] and torch.equal(learning.llr, alone.llr)
