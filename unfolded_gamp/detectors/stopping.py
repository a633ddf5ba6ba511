"""How much an iteration changed, and when to stop. Everything returns [B], one value a window.

A small step does not show that little is left. Near full load the interference falls by a few percent an iteration, for
tens of iterations, and then collapses. So `distance`, by which every window and every step of a stream is judged, takes
the last step times two measures of how slowly the iteration moves:

- The iterations so far. What has taken n iterations to get here has about n more such steps to go, and at least five.
  Above ten it is n²/10, since only a crawl takes so long, and its steps are damped.
- For the level 1/ν^s, its ratio to the noise. Each iteration feeds all of the level but the noise back into the next,
  so a change of the level returns that many times over.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_gamp.detectors.exporting import without_gradients
from unfolded_gamp.gamp.messages import State
from unfolded_gamp.layout.block import FRAME
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.precision import ROUNDING_FLOOR, Bfloat16Matrices

# The published algorithms count as converged if their last iteration moved less than this. It also bounds `distance`'s
# tolerance, so that a loose one stops a window but does not make it settled.
SETTLED = 0.01
# The default tolerance for `unsettled`, low enough that going on removes no more errors.
TOLERANCE = 2e-3
# In a detector's description. Raised when a change here, or in the choice of its layers, changes its results.
REVISION = 2
# The interference level moves ten times as far as the decisions before it matters to them.
_LEVEL_WEIGHT = 0.1
# What may be left to change: of the decisions, for each active user and for each expected error, and of the level. The
# estimates are generous where the noise limits the result, as on `paper`, so these leave a few percent of the errors.
_LEFT_PER_ACTIVE = 0.65
_LEFT_PER_ERROR = 4.0
_LEVEL_LEFT = 5.0
# Rounding moves only users who are in doubt. So where they are many, bfloat16 moves the decisions by more than
# `ROUNDING_FLOOR`: by about this much for each expected error. Within the usual iterations, such a change may be real.
_ROUNDING_PER_ERROR, _USUAL_ITERATIONS = 0.013, 30
_FEWEST_STEPS, _QUICK_ITERATIONS = 5, 10
_ALL_BUT_WINDOWS = (0, 2, 3, 4, 5)


@without_gradients
def estimate_change(network: Network, old: Sequence[Tensor], new: Sequence[Tensor]) -> Tensor:
    """The paper's rule, ‖X̂ⁱ - X̂ⁱ⁻¹‖²/‖X̂ⁱ⁻¹‖². Infinite at first, when X̂ⁱ⁻¹ is zero."""

    def energy(values: Tensor, weights: Tensor) -> Tensor:
        by_antenna = values.square().flatten(1, -2) @ weights.flatten(1)[..., None]
        return by_antenna.view(*values.shape[:-1], 1).sum(_ALL_BUT_WINDOWS)

    sums = [
        torch.stack([energy(after - before, block.weights), energy(before, block.weights)])
        for block, before, after in zip(network.blocks, old, new, strict=True)
    ]
    moved, size = network.sum_over_ranks(torch.stack(sums).sum(0))
    return torch.where(moved == 0, 0, moved / size)


@without_gradients
def decision_change(old_llr: Tensor, new_llr: Tensor) -> Tensor:
    """Σ|Δ Pr(active)| over the expected number of active users. A weak user counts as much as a strong one."""
    after = new_llr.sigmoid()
    return (after - old_llr.sigmoid()).abs().sum((1, 2)) / (1 + after.sum((1, 2)))


@without_gradients
def expected_errors(llr: Tensor) -> Tensor:
    """The wrong decisions that the log-odds, [B, T, N], themselves predict."""
    return (-llr.abs()).sigmoid().sum((1, 2))


@without_gradients
def level_change(network: Network, old: State, new: State, frames: slice = slice(None)) -> Tensor:
    """The mean relative change of ν^s. It shows weak users who rest only because strong ones still drown them."""
    levels = [
        (after.precision[:, :, frames] / before.precision[:, :, frames]).log().abs()
        for before, after in zip(old.blocks, new.blocks, strict=True)
    ]
    return _mean_over_aps(network, levels)


def unsettled(network: Network, old: State, new: State, frames: slice = slice(None)) -> Tensor:
    """The larger of `decision_change` and a tenth of `level_change`."""
    level = level_change(network, old, new, frames)
    return torch.maximum(decision_change(*_decisions(network, old, new, frames)), _LEVEL_WEIGHT * level)


@without_gradients
def distance(network: Network, old: State, new: State, tolerance: float = TOLERANCE) -> Tensor:
    """Below 1 the window has settled: little is left to change, or it is at rest within the ``tolerance``."""
    step = torch.maximum(_decision_step(network, old, new), _level_step(network, old, new))
    steps_to_go = max(_FEWEST_STEPS, new.iterations, new.iterations**2 / _QUICK_ITERATIONS)
    rest = _beyond_rounding(network, old, new) / min(max(tolerance, TOLERANCE), SETTLED)
    return torch.minimum(steps_to_go * step / _visited_share(network, old, new), rest)


def _decision_step(network: Network, old: State, new: State) -> Tensor:
    """Σ|Δ Pr(active)| over what may be left of it: in the frame that moves most, and against the window's errors."""
    before, after = _decisions(network, old, new)
    active = after.sigmoid()
    moved = (active - before.sigmoid()).abs().sum(2)
    per_active = (moved / (1 + active.sum(2))).amax(1)
    per_error = moved.sum(1) / (1 + expected_errors(after))
    return torch.maximum(per_active / _LEFT_PER_ACTIVE, per_error / _LEFT_PER_ERROR)


def _level_step(network: Network, old: State, new: State) -> Tensor:
    """The level's change in units of the noise, in the frame that moves most, over what may be left of it."""
    levels = []
    for before, after in zip(old.blocks, new.blocks, strict=True):
        # A frame without samples has no evidence, and its level bears on no decision.
        has_samples = after.evidence.abs().amax(-1, keepdim=True) > 0
        moved = (after.precision / before.precision).log().abs() * has_samples
        levels.append((moved / (after.precision * after.noise)).amax(FRAME, keepdim=True))
    return _mean_over_aps(network, levels) / _LEVEL_LEFT


def _visited_share(network: Network, old: State, new: State) -> Tensor:
    """The share of the users whose evidence the layer renewed. A serial layer may skip all links of most users."""
    before, after = network.by_user(old.evidence), network.by_user(new.evidence)
    return (1 + (after != before).any(1).sum(1)) / (1 + (after != 0).any(1).sum(1))


def _beyond_rounding(network: Network, old: State, new: State) -> Tensor:
    """`unsettled`, less what bfloat16 alone moves the decisions by."""
    before, after = _decisions(network, old, new)
    decisions = decision_change(before, after)
    if isinstance(network.blocks[0].matrices, Bfloat16Matrices):
        decisions = decisions - _rounding(after, new.iterations)
    return torch.maximum(decisions, _LEVEL_WEIGHT * level_change(network, old, new))


def _rounding(llr: Tensor, iterations: int) -> Tensor | float:
    if iterations <= _USUAL_ITERATIONS:
        return ROUNDING_FLOOR
    errors_per_active = expected_errors(llr) / (1 + llr.sigmoid().sum((1, 2)))
    return (_ROUNDING_PER_ERROR * errors_per_active).clamp(min=ROUNDING_FLOOR)


def _mean_over_aps(network: Network, by_block: Sequence[Tensor]) -> Tensor:
    total = torch.stack([values.mean((2, 3, 4, 5)).sum(0) for values in by_block]).sum(0)
    total, n_aps = network.sum_over_ranks(torch.stack([total, torch.full_like(total, len(network.aps))]))
    return total / n_aps


def _decisions(network: Network, old: State, new: State, frames: slice = slice(None)) -> tuple[Tensor, Tensor]:
    return network.by_user(old.llr)[:, frames], network.by_user(new.llr)[:, frames]


@dataclass(frozen=True)
class Rule:
    """Stop when `estimate_change` falls below the tolerance. Comparisons are written so that NaN stops too."""

    def going(self, network: Network, old: State, new: State, depth: int, tolerance: float) -> Tensor | None:
        """The windows that go on, in a stack of ``depth`` layers. None is all of them."""
        return estimate_change(network, old.means, new.means) >= tolerance if tolerance else None

    def settled(self, network: Network, old: State, new: State, step: int | None, tolerance: float) -> Tensor:
        """Of a window, or of a stream's step that decides its first ``step`` frames."""
        return distance(network, old, new, self.rest(tolerance)) < 1

    def rest(self, tolerance: float) -> float:
        """The tolerance for `unsettled`, given the detector's."""
        return TOLERANCE

    def prolongs_steps(self, tolerance: float) -> bool:
        """Whether a stream's step goes on beyond its budget until it has settled."""
        return False


@dataclass(frozen=True)
class PaperRule(Rule):
    """Algorithm 1 is judged by its last iteration alone. A stream's step is flagged only if it is far from rest."""

    def settled(self, network: Network, old: State, new: State, step: int | None, tolerance: float) -> Tensor:
        return unsettled(network, old, new, slice(step)) < (SETTLED if step is None else 10 * SETTLED)


@dataclass(frozen=True)
class SettledRule(Rule):
    """Stop when `unsettled` falls below the tolerance, once the controls of the warm-up have been left behind."""

    warm_up: int

    def going(self, network: Network, old: State, new: State, depth: int, tolerance: float) -> Tensor | None:
        if not tolerance or new.iterations <= self.warm_up + 1:
            return None
        return _beyond_rounding(network, old, new) >= tolerance

    def rest(self, tolerance: float) -> float:
        return tolerance

    def prolongs_steps(self, tolerance: float) -> bool:
        return tolerance > 0


@dataclass(frozen=True)
class TrainedRule(Rule):
    """After the trained layers, go on until the window has settled."""

    def going(self, network: Network, old: State, new: State, depth: int, tolerance: float) -> Tensor | None:
        if new.iterations < depth:
            return super().going(network, old, new, depth, tolerance)
        if not network.white_pilots:
            # Users who share a pilot are told apart slowly, long after the rest has settled.
            return _beyond_rounding(network, old, new) >= TOLERANCE
        return distance(network, old, new) >= 1

    def prolongs_steps(self, tolerance: float) -> bool:
        return True
