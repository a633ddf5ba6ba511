"""From a detection and its frames' samples to what the decoders work on."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from unfolded_gamp.decoding.candidates import Candidates
from unfolded_gamp.decoding.frames import Frames
from unfolded_gamp.decoding.linear_step import squared
from unfolded_gamp.decoding.ramps import Ramps
from unfolded_gamp.decoding.samples import Samples
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.errors import require
from unfolded_gamp.layout.network import Network, as_tensor
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.model.model import Model
from unfolded_gamp.system.payload import Payload


@dataclass(frozen=True)
class Batch:
    """F frames, as that many windows of one frame. The ``payload``'s codes are over the norms of the pilots."""

    detection: Detection
    received: Observation
    data: Observation
    payload: Payload

    @classmethod
    def of(cls, network: Network, detection: Detection, *, received: Any, data: Any, payload: Payload) -> Self:
        """From the arguments of a `Decoder`."""
        shape = detection.llr.shape[:2]
        observed = [network.observe(received), observe_data(network, data, payload)]
        for name, seen in zip(("received", "data"), observed, strict=True):
            held = list(seen.samples.shape[1:3])
            require(held == list(shape), f"{name} has {held} windows and frames, but the detection has {list(shape)}")
        antennas = [seen.samples.shape[4] for seen in observed]
        require(antennas[0] == antennas[1], f"data has {antennas[1]} antennas, but received has {antennas[0]}")
        received, data = (seen.map(lambda values: values.flatten(1, 2)[:, :, None]) for seen in observed)
        return cls(detection.frame_by_frame(), received, data, payload)

    def part(self, frames: slice | Tensor) -> Self:
        received, data = (seen.map(lambda values: values[:, frames]) for seen in (self.received, self.data))
        return replace(self, detection=self.detection.of_windows(frames), received=received, data=data)

    def frames(self, network: Network, model: Model) -> Frames:
        """Laid out for their candidates."""
        detection, payload, flat = self.detection, self.payload, network.flat
        llr, evidence, active = (values[:, 0] for values in (detection.llr, detection.evidence, detection.active))
        candidates = Candidates.of(flat, llr, active)
        code_power = squared(payload.spreading).mean().item() * network.pilot_length
        interference = torch.cat([block.interference.flatten() for block in flat.blocks]).double()
        # An antenna that is dead in either part of a frame is left out of both. Data that are all zero are missing.
        alive = self.received.alive * (self.data.alive + ~self.data.has_signal)
        samples = partial(Samples.of, alive=alive, output=model.output_in_layers)
        pilots, ramps = candidates.pilots, None
        if detection.delays is not None:
            pilots = _delayed(pilots, candidates.spread(candidates.of_users(detection.delays[:, 0])))
        if network.pilot_correlation is not None:
            ramps = Ramps.under(network.pilot_correlation, candidates, payload)
            if network.columns is not None and detection.columns is not None:
                ramps = ramps.as_detected(network.columns, detection.columns[:, 0])
        codes = payload.spreading.T[candidates.spread(candidates.users)] * (candidates.gains > 0)[..., None]
        return Frames(
            candidates,
            model,
            payload,
            received=samples(self.received, symbols=1, interference=interference),
            data=samples(self.data, symbols=payload.symbols, interference=interference * code_power),
            pilots=pilots,
            codes=codes.mT.contiguous(),
            active=candidates.of_users(active) & candidates.real,
            llr=candidates.of_users(llr).double(),
            prior=candidates.of_users(llr.double() - evidence.double()),
            ramps=ramps,
            code_power=code_power,
        )


def observe_data(network: Network, data: Any, payload: Payload) -> Observation:
    """`Network.observe`, for [B, T, U, J·S, M]."""
    if isinstance(data, Observation):
        return data
    data = as_tensor(data, "data")
    expected = f"[windows, frames, {network.n_aps}, {payload.n_samples}, antennas]"
    fits = data.ndim == 5 and data.shape[2:4] == (network.n_aps, payload.n_samples)
    require(fits, f"data has shape {list(data.shape)}; expected {expected}")
    return network.in_noise_units(data)


def _delayed(pilots: Tensor, delays: Tensor) -> Tensor:
    """[F, U, L, K], each later by its entry of ``delays``, [F, U, K]."""
    sent = torch.arange(pilots.shape[2], device=pilots.device)[:, None] - delays[:, :, None]
    return pilots.gather(2, sent.clamp(min=0)) * (sent >= 0)
