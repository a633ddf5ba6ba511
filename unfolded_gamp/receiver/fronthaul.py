"""Fronthaul of finite capacity (Section V of the paper).

Under quantise-and-forward (QF), the APs send their samples. A few near users set the uniform quantiser's range, and the
weak ones drown in its steps; `transform_coding` avoids that. Noise learning is off behind either quantiser, as in the
paper. So `analytic` ignores the interference from outside coverage, and stays above its unquantised error rate however
many bits it gets. `robust` and `unfolded` know that interference.

Under detect-and-forward (DF), each AP detects alone and sends one number for each link and frame. The APs of a window
share one stopping rule. The channel estimates and delays are the APs' own, and do not count against the capacity.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.errors import require, require_at_least, require_choice, require_positive
from unfolded_gamp.gamp.refinement import carry_forward, refine_activity, steady_prior
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.receiver.transform_coding import transform_code

MOST_BITS = 16
# Stands in for the infinite edge of the outermost cells, whose gradient would be NaN.
_OPEN_END = 1e30
# DF's quantiser range at 1, 2, ... bits: what did best on validation draws of the fronthaul scenario.
_LLR_RANGES = {"posterior": (4.0, 6.0, 8.0, 12.0, 16.0), "evidence": (4.0, 4.0, 6.0, 8.0, 12.0, 16.0)}


def quantise(values: Tensor, limit: Tensor | float, bits: int) -> tuple[Tensor, Tensor, Tensor]:
    """The uniform quantiser with 2^bits cells over ±limit: each value's level, and its cell (lower, upper]."""
    half = 2 ** (bits - 1)
    step = limit / half
    top = (values / step).ceil().clamp(1 - half, half)
    lower = torch.where(top == 1 - half, -_OPEN_END, (top - 1) * step)
    return (top - 0.5) * step, lower, torch.where(top == half, _OPEN_END, top * step)


@dataclass
class Fronthaul:
    """What the APs send to the central unit.

    Attributes:
        scheme: ``ideal``; ``qf``, quantise-and-forward; or ``df``, detect-and-forward.
        bits: per real sample (QF) or per LLR (DF).
        capacity: B, bits per AP and frame. If given, ``bits`` follows from it.
        quantiser: QF's ``uniform`` (the paper's) or ``transform`` (see `transform_coding`).
        range_rms: the uniform quantiser's range, in rms of that AP's, antenna's and frame's real samples.
        message: DF sends each AP's ``posterior`` LLR (the paper's) or only its ``evidence``.
        llr_range: DF's quantiser covers ± this.
    """

    scheme: str = "ideal"
    bits: int | None = None
    capacity: int | None = None
    quantiser: str = "uniform"
    range_rms: float = 3.0
    message: str = "posterior"
    llr_range: float | None = None

    def __post_init__(self) -> None:
        require_choice("fronthaul", self.scheme, ("ideal", "qf", "df"))
        require_choice("fronthaul.quantiser", self.quantiser, ("uniform", "transform"))
        require_choice("fronthaul.message", self.message, ("posterior", "evidence"))
        require_positive("fronthaul.range_rms", self.range_rms)
        if self.llr_range is not None:
            require_positive("fronthaul.llr_range", self.llr_range)
        limited = self.bits is not None or self.capacity is not None
        require(limited or self.scheme == "ideal", f"fronthaul={self.scheme} needs fronthaul.bits or .capacity")
        require(
            not limited or self.scheme != "ideal",
            "fronthaul.bits and fronthaul.capacity need fronthaul=qf or fronthaul=df",
        )
        if self.capacity is not None:
            require_at_least("fronthaul.capacity", self.capacity, 1)
        if self.bits is not None:
            require(1 <= self.bits <= MOST_BITS, f"fronthaul.bits must be 1 to {MOST_BITS}, got {self.bits}")

    def values_per_frame(self, length: int, antennas: int, most_links: int) -> int:
        """How many numbers the busiest AP sends for each frame."""
        return most_links if self.scheme == "df" else 2 * length * antennas

    def resolved(self, length: int, antennas: int, most_links: int) -> Self:
        """With ``bits`` set from the capacity: B = 2·L·M·bits for QF, B = |N_u|·bits for DF."""
        if self.capacity is None:
            return self
        values = self.values_per_frame(length, antennas, most_links)
        require(
            self.capacity >= values,
            f"fronthaul.capacity={self.capacity} is too small: {self.scheme.upper()} sends {values} values "
            f"a frame, so it needs at least {values} bits",
        )
        return replace(self, bits=min(self.capacity // values, MOST_BITS), capacity=None)

    def bits_in(self, network: Network, antennas: int) -> int:
        bits = self.resolved(network.pilot_length, antennas, network.most_links).bits
        assert bits is not None
        return bits

    def detection_network(self, network: Network) -> Network:
        """The network that the detector runs on: with DF, every AP works alone."""
        return network.without_cooperation() if self.scheme == "df" else network

    def observe(self, network: Network, received: Tensor) -> Observation:
        """What the detector gets of ``received``, [B, T, U, L, M]."""
        seen = network.observe(received)
        if seen.weights is not None and received.is_cpu and not seen.samples.is_cpu and received.all():
            # On the device, looking for missing symbols would have waited for it.
            seen = replace(seen, weights=None)
        if self.scheme != "qf":
            return seen
        bits = self.bits_in(network, received.shape[-1])
        if self.quantiser == "transform":
            return transform_code(network, seen, bits)
        return self.uniformly_quantised(seen, bits)

    def uniformly_quantised(self, seen: Observation, bits: int) -> Observation:
        rms = seen.unweighted(seen.samples.double().square().mean((3, 5), keepdim=True)).sqrt()
        levels, lower, upper = quantise(seen.samples.double(), self.range_rms * torch.where(rms > 0, rms, 1), bits)
        return replace(seen, samples=seen.weighted(levels * seen.alive).to(seen.samples), lower=lower, upper=upper)


class CentralUnit:
    """Turns the APs' local detections of consecutive windows into decisions, under DF.

    Every value crosses the fronthaul once. With evidence, a window sends only its new frames, and the central
    unit keeps the earlier ones and the forward Markov message.

    Attributes:
        held: [B, frames, N], the fused evidence of the previous window.
        prior: [B, N], the forward message into its first frame.
    """

    def __init__(self, fronthaul: Fronthaul, network: Network, antennas: int) -> None:
        self.fronthaul = fronthaul
        self.network = network
        self.antennas = antennas
        self.held: Tensor | None = None
        self.prior: Tensor | None = None

    def decide(self, local: Detection, moved: int = 0) -> Detection:
        """``moved`` is how many frames the window has advanced since the last call."""
        if self.fronthaul.scheme != "df":
            return local
        llr, evidence = self.combine(local.llr, local.evidence, moved)
        return replace(local, llr=llr, evidence=evidence, delays=self._vote(local))

    def _vote(self, local: Detection) -> Tensor | None:
        """Each user's delay by its links' own, weighted by their LLRs. Like the estimates, it costs no bits here."""
        if local.delays is None:
            return None
        weights = softplus(local.llr.detach())
        votes = [self._add_by_user(weights * (local.delays == delay)) for delay in range(self.network.max_delay + 1)]
        return torch.stack(votes).argmax(0)

    def combine(self, local_llr: Tensor, local_evidence: Tensor, moved: int = 0) -> tuple[Tensor, Tensor]:
        """From [B, T, E] at the APs to the decision LLR and the fused evidence, [B, T, N]."""
        network, chain = self.network, self.network.chain
        if self.fronthaul.message == "posterior":
            total = self._add_by_user(self._send(local_llr))
            return torch.where(network.covered, total, chain.p_active.logit()), total
        # Exactly zero evidence is a frame without data, which a mid-rise quantiser would turn into a vote.
        evidence = self._add_by_user(self._send(local_evidence) * (local_evidence != 0))
        if self.held is None or self.prior is None:
            self.prior = steady_prior(chain, len(evidence), network.n_users)
        else:
            self.prior = carry_forward(self.held[:, :moved], chain, self.prior)
            kept = self.held[:, moved:]
            evidence = torch.cat([kept, evidence[:, kept.shape[1] :]], 1)
        self.held = evidence
        return refine_activity(evidence, chain, self.prior), evidence

    def _send(self, values: Tensor) -> Tensor:
        bits = self.fronthaul.bits_in(self.network, self.antennas)
        ranges = _LLR_RANGES[self.fronthaul.message]
        limit = self.fronthaul.llr_range or ranges[min(bits, len(ranges)) - 1]
        clipped = values.clamp(-limit, limit)
        # Training passes gradients straight through the rounding.
        levels, _, _ = quantise(values.detach(), limit, bits)
        return levels + (clipped - clipped.detach())

    def _add_by_user(self, by_link: Tensor) -> Tensor:
        total = by_link.new_zeros(*by_link.shape[:2], self.network.n_users)
        return self.network.sum_over_ranks(total.scatter_add(2, self.network.link_users.expand_as(by_link), by_link))
