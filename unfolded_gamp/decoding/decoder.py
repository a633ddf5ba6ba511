"""A detection and the samples after the pilots, to a detection with bits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.decoding.batch import Batch
from unfolded_gamp.decoding.candidates import count_candidates
from unfolded_gamp.decoding.frames import Frames, Pilots
from unfolded_gamp.decoding.joint import SHORT_CODES, Refined, refine
from unfolded_gamp.decoding.linear import Equalised, equalise
from unfolded_gamp.decoding.linear_step import squared
from unfolded_gamp.decoding.unstated_ramps import unstated_ramps
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.errors import InputError, require_choice
from unfolded_gamp.hardware import free_memory, require_memory, standard_arithmetic
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.model.model import Model
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.payload import Payload

JOINT, LINEAR, NONE = "joint", "linear", "none"
# Of `joint`. A frame that is left with more than so many times the expected noise gets the greater number.
_ROUNDS, _MORE_ROUNDS, _SETTLED_MISFIT = 9, 36, 1.3
# A frame that still has so many times has not been explained, and gets `linear`.
_MOST_MISFIT = 2.5
# So does one with more bits than this on each sample of a symbol. EP then settles on guesses.
_MOST_LOAD = 8
# Beyond this a bit is certain, also in single precision.
_CERTAIN = 60.0
# Log-odds of activity that no data can turn.
_TOLD = 1e30
# Of a batch, for each symbol within a range: symbols are folded in one by one, and each step needs enough work.
_BATCH_BYTES, _FEW_SYMBOLS, _MANY_SYMBOLS = {"cpu": 2**24, "cuda": 2**29}, 8, 48
_DECODED = ("llr", "evidence", "estimates", "bit_llr")


class _Start(NamedTuple):
    """What both methods begin with."""

    frames: Frames
    pilots: Pilots
    equalised: Equalised

    @classmethod
    def of(cls, frames: Frames, pilots: Pilots) -> Self:
        return cls(frames, pilots, equalise(frames, pilots))


@dataclass(frozen=True)
class Decoder:
    """Decodes the packets of the frames that a detector has decided. It keeps nothing from one call to the next.

    Attributes:
        method: ``joint`` refines activity, channels and symbols together. ``linear`` is LMMSE on the detected users.
        payload: with its codes over the norms of their users' pilots.
        outsiders: [U], the strongest gain outside each AP's coverage, over its noise.
        keeps_decisions: ``joint`` leaves the detector's log-odds and decisions as they are.
        seeks_ramps: where the network has no drift, it follows phase ramps in the frames whose data show them.
    """

    method: str
    payload: Payload
    outsiders: Tensor
    keeps_decisions: bool = False
    seeks_ramps: bool = True

    @classmethod
    def of(
        cls, deployment: Deployment, method: str = JOINT, *, keeps_decisions: bool = False, seeks_ramps: bool = True
    ) -> Self:
        """For a deployment with data, such as ``recording.deployment()``."""
        require_choice("decode", method, (JOINT, LINEAR))
        payload = deployment.payload
        if payload is None:
            raise InputError(f"decode={method} needs data after the pilots, and there are none")
        norms = torch.linalg.vector_norm(deployment.pilots.detach(), dim=0, dtype=torch.complex128)
        codes = torch.where(norms > 0, payload.spreading.to(torch.complex128) / norms, 0)
        outsiders = deployment.strongest_outsider / deployment.noise_variance
        return cls(method, replace(payload, spreading=codes), outsiders, keeps_decisions, seeks_ramps)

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
        whole = Batch.of(network, detection, received=received, data=data, payload=self.payload)
        found = self._in_batches(partial(self._decode_batch, network=network, model=model), network, whole, model)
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

        def start(batch: Batch) -> _Start:
            frames = batch.frames(network.flat, model or Model())
            return _Start.of(frames, frames.told(batch.detection.estimates[:, 0], rates))

        def decode(batch: Batch) -> Detection:
            return self._decode(batch, start(batch), start)

        whole = Batch.of(network, told, received=received, data=data, payload=self.payload)
        found = self._in_batches(decode, network, whole, model or Model())
        assert found.bit_llr is not None
        return replace(truth, bit_llr=found.bit_llr[:, 0].unflatten(0, truth.llr.shape[:2]))

    def frame_bytes(self, network: Network, detection: Detection, model: Model) -> int:
        """About the most memory that one of the ``detection``'s frames takes."""
        (code_length, n_users), symbols = self.payload.spreading.shape, self.payload.symbols
        candidates = int(count_candidates(detection.llr, detection.active).max())
        antennas = detection.estimates.shape[3]
        # Ranks must batch alike, so this counts on nothing that only one of them holds.
        links = network.n_aps * network.most_links * candidates / n_users
        systems = 1 if model.output_in_layers is None and code_length > SHORT_CODES else symbols
        by_link = symbols * (12 * antennas + 60) + 5 * (network.pilot_length + systems * code_length)
        by_sample = network.n_aps * (systems * 4 * code_length**2 + 12 * self.payload.n_samples * antennas)
        by_user = 2 * symbols * len(self.payload.constellation.points) * candidates + n_users * self.payload.n_bits
        return round(16 * (links * by_link + by_sample + by_user + network.n_aps * network.most_links * antennas))

    def batch_bytes(self, device: torch.device) -> int:
        """The memory that the frames of a batch are meant to fill."""
        return _BATCH_BYTES.get(device.type, 0) * min(max(self.payload.symbols, _FEW_SYMBOLS), _MANY_SYMBOLS)

    def _in_batches(
        self, decode: Callable[[Batch], Detection], network: Network, whole: Batch, model: Model
    ) -> Detection:
        size = self.frame_bytes(network, whole.detection, model)
        require_memory(size, f"decoding a frame of {self.payload.symbols:,} symbols", network.device)
        room = self.batch_bytes(network.device)
        room = room if network.is_shared else min(room, free_memory(network.device) // 2)
        count = max(room // size, 1)
        starts = range(0, len(whole.detection.llr), count)
        return Detection.join([decode(whole.part(slice(first, first + count))) for first in starts])

    def _decode_batch(self, batch: Batch, network: Network, model: Model) -> Detection:
        def start(part: Batch, spread: float = 0.0) -> _Start:
            frames = part.frames(network, model)
            frames = frames.with_ramps(spread) if spread else frames
            return _Start.of(frames, frames.from_pilots())

        first = start(batch)
        if not self.seeks_ramps or first.frames.ramps is not None:
            return self._decode(batch, first, start)
        spreads = unstated_ramps(first.frames, first.equalised)
        if not spreads.any():
            return self._decode(batch, first, start)
        found = []
        for spread in spreads.unique().tolist():
            part = batch.part(spreads == spread)
            found.append(self._decode(part, start(part, spread), partial(start, spread=spread)))
        return Detection.join(found).of_windows(spreads.argsort(stable=True).argsort())

    def _decode(
        self, batch: Batch, start: _Start, again: Callable[[Batch], _Start] | None, rounds: int = _ROUNDS
    ) -> Detection:
        """Frames that ``joint`` has not settled are started ``again``, with more rounds."""
        (frames, pilots, equalised), detection = start, batch.detection
        constellation, candidates, network = frames.constellation, frames.candidates, frames.candidates.network
        bit_llr = constellation.bit_llr(equalised.log_likelihoods(constellation.points))
        unsettled = None
        if self.method == JOINT:
            refined = refine(frames, pilots, rounds=rounds, outsiders=self.outsiders[network.aps])
            bearable = frames.load <= _MOST_LOAD
            total = network.sum_over_ranks(squared(refined.estimates).sum((1, 2, 3))) + refined.evidence.sum(1)
            explained = bearable & (refined.misfit < _MOST_MISFIT) & (total + refined.bit_llr.sum((0, 2, 3))).isfinite()
            unsettled = bearable & (refined.misfit > _SETTLED_MISFIT)
            bit_llr = torch.where(explained[:, None, None], refined.bit_llr, bit_llr)
            detection = self._refined(detection, frames, refined, explained)
        # A frame whose numbers overflowed says nothing of its bits.
        by_candidate = bit_llr.permute(1, 2, 0, 3).flatten(2).nan_to_num(0).clamp(-_CERTAIN, _CERTAIN)
        nothing = detection.llr.new_zeros(len(by_candidate), network.n_users, self.payload.n_bits)
        detection = replace(detection, bit_llr=candidates.to_users(by_candidate, nothing)[:, None])
        if again is None or unsettled is None or not unsettled.any():
            return detection
        part = batch.part(unsettled)
        both = [detection.of_windows(~unsettled), self._decode(part, again(part), None, _MORE_ROUNDS)]
        return Detection.join(both).of_windows(unsettled.byte().argsort(stable=True).argsort())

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
