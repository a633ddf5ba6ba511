"""Decoding behind a receiver: its fronthaul and its model, and a recording's frames in bounded memory."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.decoding.batch import observe_data
from unfolded_gamp.decoding.decoder import JOINT, LINEAR, NONE, Decoder
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.diagnostics.data import DataCheck
from unfolded_gamp.errors import require, require_choice
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.model.model import Model
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.workers import count_workers, in_order

# A worker takes frames until they fill a batch, or are so many. Each gets several such tasks when it starts.
_MOST_FRAMES, _TASKS_AT_ONCE = 64, 4
# The nats that a low score counts against a user.
_DOUBT = 2.0


def require_method(decode: str | None) -> None:
    if decode is not None:
        require_choice("decode", decode, (JOINT, LINEAR, NONE))


def method_behind(fronthaul: Fronthaul, decode: str | None, asked_as: str | None = None) -> str | None:
    """``joint``, ``linear``, or None if nothing is decoded. Under DF nothing is, and to ask for it is refused."""
    if decode == NONE or (decode is None and fronthaul.scheme == "df"):
        return None
    asked = asked_as or f"decode={decode}"
    require(fronthaul.scheme != "df", f"{asked} needs the APs' samples, and fronthaul=df forwards only LLRs")
    return decode or JOINT


def decoder_for(deployment: Deployment, decode: str | None, fronthaul: Fronthaul, **options: bool) -> Decoder | None:
    """For the setting ``decode``, whose default is ``joint`` where data reach the central unit. See `Decoder.of`."""
    require_method(decode)
    method = method_behind(fronthaul, decode)
    if method is None or (decode is None and deployment.payload is None):
        return None
    return Decoder.of(deployment, method, **options)


def observed(
    decoder: Decoder, fronthaul: Fronthaul, network: Network, received: Tensor, data: Tensor
) -> tuple[Observation, Observation]:
    """What the central unit gets of the pilots, [B, T, U, L, M], and of the data, [B, T, U, J·S, M]."""
    seen = observe_data(network, data, decoder.payload)
    if fronthaul.scheme == "qf":
        # The transform is made for the pilots, so data always take the uniform quantiser.
        seen = fronthaul.uniformly_quantised(seen, fronthaul.bits_in(network, data.shape[-1]))
    return fronthaul.observe(network, received), seen


def decode_frames(
    decoder: Decoder, receiver: Receiver, network: Network, detection: Detection, received: Tensor, data: Tensor
) -> Detection:
    """The ``detection``, which the ``receiver`` has just made of these frames, with their bits."""
    network, model = _assumed(receiver, network)
    seen = observed(decoder, receiver.fronthaul, network, received, data)
    if decoder.method != JOINT or receiver.detector.gives_posterior:
        return decoder(network, detection, *seen, model)
    # A mere score rules nobody out, however low it is.
    prior = detection.llr - detection.evidence
    floor = torch.minimum(prior - _DOUBT, detection.threshold)
    lifted = torch.maximum(detection.llr, floor - (floor - detection.llr).clamp(min=0).log1p() / 2)
    found = decoder(network, replace(detection, llr=lifted, evidence=lifted - prior), *seen, model)
    kept = found.llr == lifted
    return replace(
        found, llr=detection.llr.where(kept, found.llr), evidence=detection.evidence.where(kept, found.evidence)
    )


class _Part(NamedTuple):
    """What one window decided, and those frames' samples."""

    detection: Detection
    received: Tensor
    data: Tensor


def decode_in_order(
    decoder: Decoder,
    receiver: Receiver,
    network: Network,
    detections: Iterable[Detection],
    samples: Iterator[tuple[Tensor, Tensor]],
    check: DataCheck | None = None,
) -> Iterator[Detection]:
    """Each item of `Receiver.decide` with its bits. ``samples`` are each frame's pilots and data, [1, U, ·, M]."""

    def with_samples(detection: Detection) -> _Part:
        frames = islice(samples, detection.llr.shape[1])
        return _Part(detection, *(torch.stack(each, 1) for each in zip(*frames, strict=True)))

    decode = _in_tasks if receiver.learner is None else _at_once
    for detection, received, data in decode(map(with_samples, detections), decoder, receiver, network):
        if check is not None and check.wants(detection.llr.shape[1]):
            known, model = _assumed(receiver, network)
            check.add(known, detection, observed(decoder, receiver.fronthaul, known, received, data), model)
        yield detection


def _assumed(receiver: Receiver, network: Network) -> tuple[Network, Model]:
    """With what a stream has learned by now."""
    revision = None if receiver.learner is None else receiver.learner.revision
    return (network, receiver.model) if revision is None else (revision.network, revision.detector.model)


def _at_once(parts: Iterator[_Part], decoder: Decoder, receiver: Receiver, network: Network) -> Iterator[_Part]:
    """Each before the next is detected, so that no later frame has taught the model."""
    for part in parts:
        yield part._replace(detection=decode_frames(decoder, receiver, network, *part))


def _in_tasks(parts: Iterator[_Part], decoder: Decoder, receiver: Receiver, network: Network) -> Iterator[_Part]:
    def decode(task: list[_Part]) -> list[Detection]:
        detections, received, data = zip(*task, strict=True)
        whole = Detection.in_sequence(detections)
        whole = decode_frames(decoder, receiver, network, whole, torch.cat(received, 1), torch.cat(data, 1))
        return whole.cut_like(detections)

    tasks = _tasks(parts, decoder, receiver, network)
    workers = 1 if network.is_shared else count_workers(receiver.workers, network.device)
    while some := list(islice(tasks, _TASKS_AT_ONCE * workers)):
        # These workers are done before the detector's, which wait meanwhile, go on.
        decoded = list(in_order(decode, some, workers, network.device, decoder.batch_bytes(network.device)))
        for part, detection in zip(chain(*some), chain(*decoded), strict=True):
            yield part._replace(detection=detection)


def _tasks(parts: Iterator[_Part], decoder: Decoder, receiver: Receiver, network: Network) -> Iterator[list[_Part]]:
    task: list[_Part] = []
    frames, size = 0, 0
    for part in parts:
        task.append(part)
        frames += part.detection.llr.shape[1]
        size = max(size, decoder.frame_bytes(network, part.detection, receiver.model))
        if frames >= _MOST_FRAMES or frames * size >= decoder.batch_bytes(network.device):
            yield task
            task, frames, size = [], 0, 0
    if task:
        yield task
