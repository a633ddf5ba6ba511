"""What the baselines share: batches of frames, a stopping rule, and constants that are chosen on validation draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from unfolded_gamp.detectors.plain import Answer, PlainDetector, Problem
from unfolded_gamp.errors import require, require_positive, warn
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

State = TypeVar("State", bound=tuple[Tensor, ...])
# The entries of a batch's largest tensor. More would leave a CPU's cache; a GPU needs many to be busy.
_BATCH_ENTRIES = {"cpu": 2**18, "cuda": 2**24}


class Baseline(PlainDetector):
    """A detector that decides each frame alone, from a score that is no posterior. Implement `detect`.

    Its `Problem` holds a batch of unrelated frames, from which missing symbols and dead antennas have been taken out.
    Unless told its operating point, `evaluate` chooses its threshold on validation draws. So scores should be on the
    scale of log-odds, where steps of 0.25 are fine and ±15 is wide, and should have no ties near the threshold.

    Args:
        constants: values for those of `candidates`. Each becomes an attribute.

    Attributes:
        candidates: for each free constant, the values that `evaluate` tries on validation draws if none was given.
            Elsewhere, the first is the default.
        needs_all_symbols: it is tied to whole pilots, and gets missing symbols as zeros.
    """

    framewise = True
    gives_posterior = False
    needs_all_symbols = False
    candidates: ClassVar[Mapping[str, Sequence[float]]] = {}

    def __init__(self, iterations: int = 1, tolerance: float = 0.0, **constants: float | None) -> None:
        super().__init__(iterations, tolerance)
        for name in constants:
            require(name in self.candidates, f"detector={self.name} has no option {name}")
        self.free_constants = tuple(name for name in self.candidates if constants.get(name) is None)
        for name, values in self.candidates.items():
            value = constants.get(name)
            if value is not None:
                is_number = isinstance(value, Real) and not isinstance(value, bool)
                require(is_number, f"detector.{name} must be a number, got {value!r}")
                require_positive(f"detector.{name}", value)
            setattr(self, name, values[0] if value is None else value)

    def describe(self) -> dict[str, Any]:
        described = super().describe() | {name: getattr(self, name) for name in self.candidates}
        return described | {"candidates": {name: list(self.candidates[name]) for name in self.free_constants}}

    def multiplications(self, problem: Problem) -> float | None:
        """The complex ones of an iteration on one frame, for the table of complexity. None if they are not counted."""
        return None

    def entries(self, problem: Problem) -> int:
        """Of the largest tensor that `detect` holds for each frame, by default x. It sets the size of a batch."""
        return problem.gains.numel() * problem.received.shape[-1]

    def iterate(self, step: Callable[[State], State], state: State) -> tuple[State, Tensor, Tensor]:
        """Repeat ``step``, for each frame until the squared relative change of the state's first tensor is small.

        A frame that has stopped leaves the batch. So the state is a named tuple of all that differs between frames,
        with the frames first. With ``tolerance`` 0, all run every iteration and count as converged.

        Returns:
            The last state; and each frame's iterations and whether it converged, [T].
        """
        running = torch.arange(len(state[0]), device=state[0].device)
        iterations = torch.full_like(running, self.iterations)
        converged = torch.ones_like(running, dtype=torch.bool)
        if not self.tolerance:
            for _ in range(self.iterations):
                state = step(state)
            return state, iterations, converged
        final = [values.clone() for values in state]
        for iteration in range(1, self.iterations + 1):
            before, state = state[0], step(state)
            settled = ~(_energy(state[0] - before) > self.tolerance * _energy(state[0]))
            done = settled | (iteration == self.iterations)
            if not done.any():
                continue
            for kept, values in zip(final, state, strict=True):
                kept[running[done]] = values[done]
            iterations[running[done]], converged[running[done]] = iteration, settled[done]
            if done.all():
                break
            running, state = running[~done], type(state)(*(values[~done] for values in state))
        return type(state)(*final), iterations, converged

    def _detect_windows(self, network: Network, seen: Observation, problem: Problem) -> Answer:
        """All frames of all windows, in batches of those that lack the same samples."""
        windows, frames = problem.received.shape[:2]
        received = problem.received.flatten(0, 1)
        size = max(_BATCH_ENTRIES.get(network.device.type, 1) // self.entries(replace(problem, received=received)), 1)
        order, answers = [], []
        for alike, alive, present in _by_missing_samples(network, seen):
            for batch in alike.split(size):
                order.append(batch)
                answers.append(self._detect_batch(network, replace(problem, received=received[batch]), alive, present))
        back = torch.cat(order).argsort()
        joined = (torch.cat(parts)[back].unflatten(0, (windows, frames)) for parts in zip(*answers, strict=True))
        return Answer(*joined)

    def _detect_batch(self, network: Network, problem: Problem, alive: Tensor, present: Tensor) -> Answer:
        """``alive``, [U, M], and ``present``, [U, L], are false for a dead antenna and a missing symbol."""
        if alive.all() and present.all():
            return self._answer(network, problem)
        live_aps = alive.any(1)
        if not live_aps.any():
            return Answer.without_signal(network, problem)
        antennas, symbols = alive.any(0), present[live_aps].any(0)
        if not (alive[live_aps] == antennas).all() or not (present[live_aps] == symbols).all():
            warn(f"detector={self.name} gets zeros for what only some APs lack; detector=robust leaves that out")
        if self.needs_all_symbols and not symbols.all():
            warn(f"detector={self.name} gets missing symbols as zeros; detector=robust leaves them out")
            symbols = torch.ones_like(symbols)
        norms = torch.linalg.vector_norm(problem.pilots[symbols], dim=0)
        heard = norms > 0
        norms = norms.where(heard, 1)
        shortened = replace(
            problem,
            pilots=torch.where(heard, problem.pilots[symbols] / norms, symbols.sum() ** -0.5),
            received=problem.received[:, :, symbols][..., antennas],
            gains=problem.gains * (heard * norms.square())[:, None] * live_aps,
        )
        answer = self._answer(network, shortened)
        estimates = answer.estimates.new_zeros(*answer.estimates.shape[:2], len(antennas))
        estimates[..., antennas] = answer.estimates / norms[network.link_users, None]
        return answer._replace(estimates=estimates)


def _energy(values: Tensor) -> Tensor:
    """Of each frame."""
    return (torch.view_as_real(values) if values.is_complex() else values).square().flatten(1).sum(1)


def _by_missing_samples(network: Network, seen: Observation) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Each group's frames, counted over all windows; its live antennas, [U, M]; and its present symbols, [U, L]."""
    alive = seen.alive.flatten(1, 2).flatten(2) > 0
    present = alive.new_ones(*alive.shape[:2], network.pilot_length)
    if seen.weights is not None:
        present = seen.weights.flatten(1, 2).flatten(2) > 0
    held = torch.cat([alive, present], -1).transpose(0, 1)
    # An AP without links is in no block. It has nothing to lack.
    patterns = held[:, :1].repeat(1, network.n_aps, 1).index_copy_(1, network.aps, held)
    kinds, kind_of_frame = (patterns[:1], None) if patterns.all() else patterns.unique(dim=0, return_inverse=True)
    frames, antennas = torch.arange(len(patterns), device=network.device), alive.shape[-1]
    return [
        (frames if kind_of_frame is None else frames[kind_of_frame == number], kind[:, :antennas], kind[:, antennas:])
        for number, kind in enumerate(kinds)
    ]
