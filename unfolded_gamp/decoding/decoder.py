"""A detection and the samples after the pilots, to a detection with bits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.decoding.candidates import Candidates, count_candidates
from unfolded_gamp.decoding.frames import Frames, Pilots
from unfolded_gamp.decoding.joint import SHORT_CODES, Refined, refine
from unfolded_gamp.decoding.linear import equalise
from unfolded_gamp.decoding.linear_step import squared
from unfolded_gamp.decoding.ramps import Ramps
from unfolded_gamp.decoding.samples import Samples
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.errors import InputError, require, require_choice
from unfolded_gamp.hardware import free_memory, require_memory, standard_arithmetic
from unfolded_gamp.layout.network import Network, as_tensor
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.model.model import Model
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.payload import Payload

JOINT, LINEAR, NONE = "joint", "linear", "none"
# A frame whose data are left with this many times the expected noise has not been explained, and gets `linear`.
_MOST_MISFIT = 2.5
# So does one with more bits than this on each sample of a symbol. EP then settles on guesses.
_MOST_LOAD = 8
# Beyond this a bit is certain, also in single precision.
_CERTAIN = 60.0
# Log-odds of activity that no data can turn.
_TOLD = 1e30
# The bytes of a batch. On a CPU, more would leave the cache and gain nothing.
_BATCH_BYTES = {"cpu": 2**26, "cuda": 2**32}
_DECODED = ("llr", "evidence", "estimates", "bit_llr")


class Batch(NamedTuple):
    """F frames as as many windows of one frame. The observations are in noise units."""

    detection: Detection
    received: Observation
    data: Observation

    def part(self, frames: slice) -> "Batch":
        received, data = (seen.map(lambda values: values[:, frames]) for seen in (self.received, self.data))
        return Batch(self.detection.of_windows(frames), received, data)


@dataclass(frozen=True)
class Decoder:
    """Decodes the packets of the frames that a detector has decided. It keeps nothing from one call to the next.

    Attributes:
        method: ``joint`` refines activity, channels and symbols together. ``linear`` is LMMSE on the detected users.
        payload: with its codes over the norms of their users' pilots.
        keeps_decisions: ``joint`` leaves the detector's log-odds and decisions as they are.
    """

    method: str
    payload: Payload
    keeps_decisions: bool = False

    @classmethod
    def of(cls, deployment: Deployment, method: str = JOINT, *, keeps_decisions: bool = False) -> Self:
        """For a deployment with data, such as ``recording.deployment()``."""
        require_choice("decode", method, (JOINT, LINEAR))
        payload = deployment.payload
        if payload is None:
            raise InputError(f"decode={method} needs data after the pilots, and there are none")
        norms = torch.linalg.vector_norm(deployment.pilots.detach(), dim=0, dtype=torch.complex128)
        codes = torch.where(norms > 0, payload.spreading.to(torch.complex128) / norms, 0)
        return cls(method, replace(payload, spreading=codes), keeps_decisions)

    @torch.no_grad()
    @standard_arithmetic()
    def __call__(
        self,
        network: Network,
        detection: Detection,
        received: Tensor | np.ndarray | Observation,
        data: Tensor | np.ndarray | Observation,
        model: Model | None = None,
    ) -> Detection:
        """The ``detection`` with its ``bit_llr``. ``joint`` also refines its log-odds, evidence and estimates.

        Args:
            received, data: [B, T, U, L, M] and [B, T, U, J·S, M] complex, of the same frames, in the input's units.
            model: the detector's, whose channel prior and output channel it uses. None is the paper's.
        """
        model = model or Model()

        def decode(batch: Batch) -> Detection:
            frames = self.frames(network, batch, model)
            return self._decode(batch.detection, frames, frames.from_pilots())

        found = self._in_batches(decode, network, self.batch(network, detection, received, data), model)
        changed = {name: getattr(found, name)[:, 0].unflatten(0, detection.llr.shape[:2]) for name in _DECODED}
        found = replace(detection, **changed)
        if self.method == LINEAR or self.keeps_decisions or detection.chosen is None:
            return found
        return found.with_top(detection.chosen.sum(-1, keepdim=True))

    @torch.no_grad()
    @standard_arithmetic()
    def told_the_truth(
        self,
        network: Network,
        truth: Detection,
        received: Tensor | Observation,
        data: Tensor | Observation,
        model: Model | None = None,
        rates: Tensor | None = None,
    ) -> Detection:
        """As a call, for an oracle. The decisions and the ``estimates`` of ``truth`` are right, and stay.

        Args:
            rates: [N], each user's phase ramp in radians a sample.
        """
        sure = torch.where(truth.active, _TOLD, -_TOLD).to(truth.llr)
        told = replace(truth, llr=sure, evidence=torch.zeros_like(sure), columns=None, chosen=truth.active)

        def decode(batch: Batch) -> Detection:
            frames = self.frames(network.flat, batch, model or Model())
            return self._decode(batch.detection, frames, frames.told(batch.detection.estimates[:, 0], rates))

        found = self._in_batches(decode, network, self.batch(network, told, received, data), model or Model())
        assert found.bit_llr is not None
        return replace(truth, bit_llr=found.bit_llr[:, 0].unflatten(0, truth.llr.shape[:2]))

    def batch(self, network: Network, detection: Detection, received: Any, data: Any) -> Batch:
        """From the arguments of a call."""
        shape = detection.llr.shape[:2]
        observed = [network.observe(received), observe_data(network, data, self.payload)]
        for name, seen in zip(("received", "data"), observed, strict=True):
            held = list(seen.samples.shape[1:3])
            require(held == list(shape), f"{name} has {held} windows and frames, but the detection has {list(shape)}")
        antennas = [seen.samples.shape[4] for seen in observed]
        require(antennas[0] == antennas[1], f"data has {antennas[1]} antennas, but received has {antennas[0]}")
        by_frame = (seen.map(lambda values: values.flatten(1, 2)[:, :, None]) for seen in observed)
        return Batch(detection.frame_by_frame(), *by_frame)

    def frame_bytes(self, network: Network, detection: Detection, model: Model) -> int:
        """About the most memory that one of the ``detection``'s frames takes."""
        (code_length, n_users), symbols = self.payload.spreading.shape, self.payload.symbols
        candidates, antennas = (
            int(count_candidates(detection.llr, detection.active).max()),
            detection.estimates.shape[3],
        )
        # Ranks must batch alike, so this counts on nothing that only one of them holds.
        links = network.n_aps * network.most_links * candidates / n_users
        systems = 1 if model.output_in_layers is None and code_length > SHORT_CODES else symbols
        by_link = symbols * (12 * antennas + 60) + 5 * (network.pilot_length + systems * code_length)
        by_sample = network.n_aps * (systems * 4 * code_length**2 + 12 * self.payload.n_samples * antennas)
        by_user = 2 * symbols * len(self.payload.constellation.points) * candidates + n_users * self.payload.n_bits
        return round(16 * (links * by_link + by_sample + by_user + network.n_aps * network.most_links * antennas))

    def _in_batches(
        self, decode: Callable[[Batch], Detection], network: Network, whole: Batch, model: Model
    ) -> Detection:
        size = self.frame_bytes(network, whole.detection, model)
        require_memory(size, f"decoding a frame of {self.payload.symbols:,} symbols", network.device)
        room = _BATCH_BYTES.get(network.device.type, 0)
        room = room if network.is_shared else min(room, free_memory(network.device) // 2)
        count = max(room // size, 1)
        starts = range(0, len(whole.detection.llr), count)
        return Detection.join([decode(whole.part(slice(first, first + count))) for first in starts])

    def _decode(self, detection: Detection, frames: Frames, pilots: Pilots) -> Detection:
        constellation, candidates, network = frames.constellation, frames.candidates, frames.candidates.network
        bit_llr = constellation.bit_llr(equalise(frames, pilots).log_likelihoods(constellation.points))
        if self.method == JOINT:
            refined = refine(frames, pilots)
            finite = network.sum_over_ranks(squared(refined.estimates).sum((1, 2, 3))) + refined.evidence.sum(1)
            explained = (refined.misfit < _MOST_MISFIT) & (finite + refined.bit_llr.sum((0, 2, 3))).isfinite()
            explained &= frames.load <= _MOST_LOAD
            bit_llr = torch.where(explained[:, None, None], refined.bit_llr, bit_llr)
            detection = self._refined(detection, frames, refined, explained)
        # A frame whose numbers overflowed says nothing of its bits.
        by_candidate = bit_llr.permute(1, 2, 0, 3).flatten(2).nan_to_num(0).clamp(-_CERTAIN, _CERTAIN)
        nothing = detection.llr.new_zeros(len(by_candidate), network.n_users, self.payload.n_bits)
        return replace(detection, bit_llr=candidates.to_users(by_candidate, nothing)[:, None])

    def frames(self, network: Network, batch: Batch, model: Model) -> Frames:
        """The ``batch``, laid out for its candidates."""
        detection, payload, flat = batch.detection, self.payload, network.flat
        llr, evidence, active = (values[:, 0] for values in (detection.llr, detection.evidence, detection.active))
        candidates = Candidates.of(flat, llr, active)
        code_power = squared(payload.spreading).mean().item() * network.pilot_length
        interference = torch.cat([block.interference.flatten() for block in flat.blocks]).double()
        # An antenna that is dead in either part of a frame is left out of both. Data that are all zero are missing.
        alive = batch.received.alive * (batch.data.alive + ~batch.data.has_signal)
        samples = partial(Samples.of, alive=alive, output=model.output_in_layers)
        pilots, ramps = candidates.pilots, None
        if detection.delays is not None:
            pilots = _delayed(pilots, candidates.spread(candidates.of_users(detection.delays[:, 0])))
        if network.pilot_correlation is not None:
            sizes = {"symbols": payload.symbols, "code_length": len(payload.spreading)}
            ramps = Ramps.of(candidates, network.pilot_correlation, **sizes)
            if network.columns is not None and detection.columns is not None:
                ramps = ramps.as_detected(network.columns, detection.columns[:, 0])
        codes = payload.spreading.T[candidates.spread(candidates.users)] * (candidates.gains > 0)[..., None]
        return Frames(
            candidates,
            model,
            payload.constellation,
            received=samples(batch.received, symbols=1, interference=interference),
            data=samples(batch.data, symbols=payload.symbols, interference=interference * code_power),
            pilots=pilots,
            codes=codes.mT.contiguous(),
            active=candidates.of_users(active) & candidates.real,
            llr=candidates.of_users(llr).double(),
            prior=candidates.of_users(llr.double() - evidence.double()),
            ramps=ramps,
            code_power=code_power,
        )

    def _refined(self, detection: Detection, frames: Frames, refined: Refined, explained: Tensor) -> Detection:
        """The ``detection``, with what was ``refined`` in the frames that were ``explained``, [F]."""
        candidates, estimates = frames.candidates, detection.estimates[:, 0]
        places = ((candidates.gains > 0) & explained[:, None, None]).nonzero(as_tuple=True)
        links = candidates.links[places]
        found = refined.estimates[places] * candidates.network.link_scale[links, None]
        detection = replace(detection, estimates=estimates.index_put((places[0], links), found.to(estimates))[:, None])
        if self.keeps_decisions:
            return detection

        def by_user(new: Tensor, old: Tensor) -> Tensor:
            return torch.where(explained[:, None], candidates.to_users(new, old[:, 0]), old[:, 0])[:, None]

        llr = by_user(frames.prior + refined.evidence, detection.llr)
        return replace(detection, llr=llr, evidence=by_user(refined.evidence, detection.evidence))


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
