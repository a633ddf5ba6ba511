"""The base class for a detector that works from plain complex arrays."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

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


class Answer(NamedTuple):
    """Of T frames: scores [T, N], the links' estimates [T, E, M] in noise units, and how each frame stopped, [T]."""

    scores: Tensor
    estimates: Tensor
    iterations: Tensor
    converged: Tensor

    @classmethod
    def without_signal(cls, network: Network, problem: Problem) -> Self:
        frames, antennas = len(problem.received), problem.received.shape[-1]
        iterations = torch.zeros(frames, dtype=torch.int64, device=network.device)
        estimates = problem.received.new_zeros(frames, network.n_links, antennas)
        return cls(problem.p_active.logit().expand(frames, -1), estimates, iterations, converged=iterations == 0)


class PlainDetector(Detector):
    """Implement `detect`. Batches, memory layout and the input's units are handled here."""

    def __init__(self, iterations: int = 1, tolerance: float = 0.0) -> None:
        super().__init__(iterations, tolerance)
        self.name = getattr(self, "name", type(self).__name__)

    @abstractmethod
    def detect(self, problem: Problem) -> Any:
        """Scores [T, N], positive for an active user; or those and the estimate of x, [T, N, U, M] complex.

        Each frame's number of iterations and whether it converged, both [T], may follow the estimate.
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
        problem = problem_of(network, seen, f"detector={self.name}")
        answer = self._detect_windows(network, seen, problem)
        require_finite([self], results=(answer.scores, answer.estimates), given=[problem.received])
        return Detection.checked(
            network,
            answer.scores,
            answer.scores - problem.p_active.logit(),
            answer.estimates * network.link_scale[:, None],
            threshold=0.0,
            iterations=answer.iterations.amax(1),
            converged=answer.converged.all(1),
        )

    def _detect_windows(self, network: Network, seen: Observation, problem: Problem) -> Answer:
        """The ``problem``'s signals and the answer have the windows in front."""
        if seen.weights is not None and not seen.weights.all():
            warn(f"detector={self.name} gets missing symbols as zeros; detector=robust leaves them out")
        answers = [self._answer(network, replace(problem, received=window)) for window in problem.received]
        return Answer(*map(torch.stack, zip(*answers, strict=True)))

    def _answer(self, network: Network, problem: Problem) -> Answer:
        """What `detect` returns, checked."""
        # Copies, so that an algorithm that works in place cannot spoil the next window.
        returned = self.detect(Problem(*(values.clone() for values in vars(problem).values())))
        score, channels, *stopping = returned if isinstance(returned, tuple) else (returned, None)
        require(len(stopping) in (0, 2), f"detector={self.name} must return iterations and converged, or neither")
        frames, n_aps, _, antennas = problem.received.shape
        score = self._tensor(score, "scores [T, N]", (frames, network.n_users), network)
        require(not score.is_complex(), f"detector={self.name} returned complex scores")
        if not score.is_floating_point():
            score = torch.where(score > 0, 1, -1)
        blank = Answer.without_signal(network, problem)
        scores = torch.where(problem.gains.any(1), score.to(network.dtype).clamp(-_CERTAIN, _CERTAIN), blank.scores)
        estimates, iterations, converged = blank.estimates, blank.iterations + self.iterations, blank.converged
        if channels is not None:
            shape = (frames, network.n_users, n_aps, antennas)
            channels = self._tensor(channels, "channels [T, N, U, M]", shape, network)
            # Under DF, each link is a user of its own.
            users = network.by_column([block.users for block in network.blocks])
            estimates = channels[:, users, _link_aps(network)].to(estimates.dtype)
        if stopping:
            iterations = self._tensor(stopping[0], "iterations [T]", (frames,), network).long()
            converged = self._tensor(stopping[1], "converged [T]", (frames,), network).bool()
        return Answer(scores, estimates, iterations, converged)

    def _tensor(self, values: Any, what: str, shape: tuple[int, ...], network: Network) -> Tensor:
        found = None if values is None else torch.as_tensor(values, device=network.device)
        got = None if found is None else list(found.shape)
        require(got == list(shape), f"detector={self.name} must return {what} = {list(shape)}, but returned {got}")
        assert found is not None
        return found


def problem_of(network: Network, seen: Observation, purpose: str) -> Problem:
    """With the windows in front of ``received``. A user that no AP covers gets a constant pilot."""
    held = torch.complex(*seen.samples.unbind(3)).permute(1, 2, 0, 4, 3)
    windows, frames, _, length, antennas = held.shape
    size = network.n_users * (2 * length + network.n_aps * (2 + 2 * frames * antennas)) * held.dtype.itemsize
    require_memory(size, purpose, network.device)
    pilots = held.new_full((length, network.n_users), length**-0.5)
    gains = torch.zeros(network.n_users, network.n_aps, dtype=network.dtype, device=network.device)
    for ap, (users, own_pilots, own_gains) in zip(network.aps.tolist(), network.complex_pilots(), strict=True):
        pilots[:, users] = own_pilots.to(pilots.dtype)
        gains[users, ap] = own_gains.to(gains.dtype)
    interference = torch.cat([block.interference.flatten() for block in network.blocks])
    return Problem(
        pilots,
        held.new_zeros(windows, frames, network.n_aps, length, antennas).index_copy_(2, network.aps, held),
        gains,
        noise_variance=gains.new_ones(network.n_aps).index_add_(0, network.aps, interference),
        p_active=network.chain.p_active.expand(network.n_users),
        p_stay=network.chain.p_stay.expand(network.n_users),
    )


def _link_aps(network: Network) -> Tensor:
    """[E]: the links are in the order of their APs."""
    counts = network.aps.new_tensor([count for block in network.blocks for count in block.counts])
    return torch.repeat_interleave(counts.new_zeros(network.n_aps).index_copy_(0, network.aps, counts))
