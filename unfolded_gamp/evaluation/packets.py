"""Which decoder an arm of a comparison has, and what it is given."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_gamp.decoding.decoder import JOINT, LINEAR, NONE, Decoder
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.errors import require
from unfolded_gamp.evaluation.arm import Arm
from unfolded_gamp.layout.network import Network
from unfolded_gamp.model.model import Model
from unfolded_gamp.model.output.clipping import Clipping
from unfolded_gamp.model.output.impulses import Impulses
from unfolded_gamp.receiver.calibration import ValidationSet, decide_trials
from unfolded_gamp.receiver.packets import decode_frames, method_behind, observed
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.front_end import FrontEnd
from unfolded_gamp.system.simulator import Draw, Simulator
from unfolded_gamp.workers.randomness import own_streams

# The endings of a detector's name, and the values of the setting ``decode`` that they stand for.
DECODE_ENDINGS = {"joint": JOINT, "linear": LINEAR, "undecoded": NONE}
# Raised when the decoders change their results, so that saved trials are not reused.
DECODER_REVISION = 1
_SAMPLE_BYTES, _BIT_BYTES = 64, 24


def method_of(arm: Arm, simulator: Simulator, decode: str | None) -> str | None:
    """``joint``, ``linear``, or None if it decodes nothing. ``decode`` is for an arm whose name does not say."""
    method = _method_asked_of(arm, decode) if simulator.sends_data else None
    # Fading takes the data's channel away from the one that the oracle is told, so it would bound nothing.
    return None if arm.is_bound and simulator.scenario.delay_spread else method


def _method_asked_of(arm: Arm, decode: str | None) -> str | None:
    return method_behind(arm.receiver.fronthaul, arm.decode or decode, asked_as=arm.label if arm.decode else None)


def require_decodable(arms: Sequence[Arm], decode: str | None, *, has_data: bool) -> None:
    """Refuse a decoder that was asked for and could not run."""
    advice = "data after the pilots; set scenario.data_symbols"
    require(has_data or decode in (None, NONE), f"decode={decode} needs {advice}")
    for arm in arms:
        require(has_data or arm.decode is None, f"{arm.label} needs {advice}")
        _method_asked_of(arm, decode)


def packet_bytes(simulator: Simulator, deployment: Deployment, frames: int) -> int:
    """For the data and the bits of so many frames over all trials, with their copies in noise units and their LLRs."""
    payload = deployment.payload
    if payload is None or not simulator.sends_data:
        return 0
    samples = deployment.n_aps * payload.n_samples * deployment.antennas
    return frames * (_SAMPLE_BYTES * samples + _BIT_BYTES * deployment.n_users * payload.n_bits)


def decoded(
    detection: Detection, decoder: Decoder, receiver: Receiver, *, network: Network, draw: Draw, scored: slice
) -> Detection:
    """The ``receiver``'s ``detection`` of the ``scored`` frames, with their bits."""
    assert draw.data is not None
    return decode_frames(decoder, receiver, network, detection, draw.received[:, scored], draw.data[:, scored])


def decoded_by_oracle(
    detection: Detection,
    decoder: Decoder,
    receiver: Receiver,
    *,
    network: Network,
    draw: Draw,
    scored: slice,
    simulator: Simulator,
    deployment: Deployment,
) -> Detection:
    """Likewise, from the true channels, phase ramps and output channel. The estimates stay those of the pilots."""
    assert draw.data is not None
    channels = simulator.channel_model(deployment)
    front_end = FrontEnd.of(simulator.scenario, channels.deployment, simulator.own_front_end)
    truth = replace(detection, estimates=draw.link_channels[:, scored])
    seen = observed(decoder, receiver.fronthaul, network, draw.received[:, scored], draw.data[:, scored])
    found = decoder.told_the_truth(network, truth, *seen, _model_of(front_end, network.device), channels.phase_rates)
    return replace(detection, bit_llr=found.bit_llr)


def _model_of(front_end: FrontEnd, device: torch.device) -> Model:
    levels = front_end.impulses
    impulses = None if levels is None else Impulses(levels.levels_db, levels.weights, levels.shared)
    return Model(output=impulses if front_end.limits is None else Clipping(impulses)).to(device)


class JointlyDecoded(ValidationSet):
    """Its choices are made on the decisions of ``joint``."""

    def _decide(self, receiver: Receiver, trials: range, frames: int, scored: slice) -> tuple[Tensor, Tensor]:
        with own_streams(self.simulator.seed, "validation", trials[0]):
            draw = self.simulator.trials(self.deployment, "validation", trials, frames)
            found = decide_trials(receiver, self.network, draw.received, scored)
            found = decoded(
                found, Decoder.of(self.deployment), receiver, network=self.network, draw=draw, scored=scored
            )
        return found.llr - found.threshold, draw.activity[:, scored]
