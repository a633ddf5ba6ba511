"""The base class for a detector that works from plain complex arrays."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection, Detector, Observer
from unfolded_gamp.errors import require, warn
from unfolded_gamp.gamp.checks import require_finite
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

# What a certain decision, an infinite score, counts as.
_CERTAIN = 1e4


@dataclass(frozen=True)
class Problem:
    """One window: received[t, u] = pilots @ x[t, :, u] + noise, with powers in units of each AP's thermal noise.

    Attributes:
        pilots: [L, N] complex, with unit-norm columns.
        received: [T, U, L, M] complex, after the fronthaul's quantiser if there is one.
        gains: [N, U], the variance of an active user's x on one antenna; 0 where the AP does not cover the user.
        noise_variance: [U], 1 plus the mean interference from the users that the AP does not cover.
        p_active, p_stay: [N].
    """

    pilots: Tensor
    received: Tensor
    gains: Tensor
    noise_variance: Tensor
    p_active: Tensor
    p_stay: Tensor


class PlainDetector(Detector):
    """Implement `detect`. Batches, memory layout and the input's units are handled here."""

    def __init__(self, iterations: int = 1, tolerance: float = 0.0) -> None:
        super().__init__(iterations, tolerance)
        self.name = getattr(self, "name", type(self).__name__)

    @abstractmethod
    def detect(self, problem: Problem) -> Any:
        """Scores [T, N], positive for an active user; or those and the estimate of x, [T, N, U, M] complex.

        Tensors and NumPy arrays both serve. Scores should be log-odds of activity where DF forwards them. A score
        may be infinite. NaN is refused, except for a user or a link that no AP covers.
        """

    def forward(
        self,
        network: Network,
        received: Tensor | Observation,
        *,
        prior: Tensor | None = None,
        observer: Observer | None = None,
    ) -> Detection:
        require(not network.is_shared, f"detector={self.name} sees the whole network, and cannot run distributed")
        seen = network.observe(received)
        if seen.weights is not None and not seen.weights.all():
            warn(f"detector={self.name} gets missing symbols as zeros; detector=robust leaves them out")
        held = torch.complex(*seen.samples.unbind(3)).permute(1, 2, 0, 4, 3)
        windows, frames, _, length, antennas = held.shape
        shape = (frames, network.n_users, network.n_aps, antennas)
        size = network.n_users * (2 * length + network.n_aps * (2 + 2 * frames * antennas)) * held.dtype.itemsize
        require_memory(size, f"detector={self.name}", network.device)
        samples = held.new_zeros(windows, frames, network.n_aps, length, antennas).index_copy_(2, network.aps, held)
        pilots, gains, noise, link_aps = _dense(network, held.dtype)
        p_active = network.chain.p_active.expand(network.n_users)
        p_stay = network.chain.p_stay.expand(network.n_users)
        scores, estimates = [], held.new_zeros(windows, frames, network.n_links, antennas)
        for number, window in enumerate(samples):
            # Copies, so that an algorithm that works in place cannot spoil the next window.
            copies = (values.clone() for values in (pilots, window, gains, noise, p_active, p_stay))
            answer = self.detect(Problem(*copies))
            score, channels = answer if isinstance(answer, tuple) else (answer, None)
            score = self._tensor(score, "scores [T, N]", shape[:2], network)
            require(not score.is_complex(), f"detector={self.name} returned complex scores")
            if not score.is_floating_point():
                score = torch.where(score > 0, 1, -1)
            scores.append(score.to(network.dtype))
            if channels is not None:
                channels = self._tensor(channels, "channels [T, N, U, M]", shape, network)
                estimates[number] = channels[:, network.link_users, link_aps]
        log_prior = p_active.logit()
        llr = torch.where(gains.any(1), torch.stack(scores).clamp(-_CERTAIN, _CERTAIN), log_prior)
        require_finite([self], results=(llr, estimates), given=[held])
        return Detection.checked(
            network,
            llr,
            llr - log_prior,
            estimates * network.link_scale[:, None],
            threshold=0.0,
            iterations=self.iterations,
            converged=torch.ones(windows, dtype=torch.bool, device=network.device),
        )

    def _tensor(self, values: Any, what: str, shape: tuple[int, ...], network: Network) -> Tensor:
        found = None if values is None else torch.as_tensor(values, device=network.device)
        got = None if found is None else list(found.shape)
        require(got == list(shape), f"detector={self.name} must return {what} = {list(shape)}, but returned {got}")
        assert found is not None
        return found


def _dense(network: Network, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Pilots [L, N], gains [N, U], noise [U], and each link's AP. A user that no AP covers gets a constant pilot."""
    length, device = network.pilot_length, network.device
    pilots = torch.full((length, network.n_users), length**-0.5, dtype=dtype, device=device)
    gains = torch.zeros(network.n_users, network.n_aps, dtype=network.dtype, device=device)
    counts = torch.zeros(network.n_aps, dtype=torch.int64, device=device)
    for ap, (users, own_pilots, own_gains) in zip(network.aps.tolist(), network.complex_pilots(), strict=True):
        pilots[:, users] = own_pilots.to(dtype)
        gains[users, ap] = own_gains.to(gains.dtype)
        counts[ap] = len(users)
    interference = torch.cat([block.interference.flatten() for block in network.blocks])
    return (
        pilots,
        gains,
        gains.new_ones(network.n_aps).index_add_(0, network.aps, interference),
        torch.repeat_interleave(counts),
    )
