"""The base class for a baseline that is trained on one pilot matrix, and refuses any other."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_gamp.detectors.baselines.base import Baseline
from unfolded_gamp.detectors.plain import Answer, Problem
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.model.saved.weights import digest_of_weights

# Of an entry of unit-norm pilots. A file in single precision is well within it.
_ROUNDING = 1e-4


class TiedBaseline(Baseline):
    """`train` fixes the scenario's pilots and calls `tie`. The checkpoint holds them, and `evaluate` draws with them.

    Implement `detect`, and extend `tie` to make the weights whose size or start depends on the pilots.
    """

    needs_all_symbols = True
    _pilots: Tensor | None

    def __init__(self, iterations: int = 1, tolerance: float = 0.0) -> None:
        super().__init__(iterations, tolerance)
        self.require_fixed_depth(tolerance)
        # As real numbers, since a module's ``to(dtype)`` would drop an imaginary part.
        self.register_buffer("_pilots", None, persistent=False)

    def require_fixed_depth(self, tolerance: float) -> None:
        require(not tolerance, f"detector={self.name} runs all its layers, so detector.tolerance must be 0")

    @property
    def is_tied(self) -> bool:
        return self._pilots is not None

    @property
    def pilots(self) -> Tensor:
        """[L, N] complex, with unit-norm columns."""
        if self._pilots is None:
            raise InputError(
                f"detector={self.name} must be trained on the pilots first: run train with detector={self.name} and "
                "input=FILE or a scenario, and give its detector.ckpt as checkpoint="
            )
        return torch.view_as_complex(self._pilots)

    def tie(self, pilots: Tensor) -> Self:
        """To these ``pilots``, [L, N] complex. Each user's may have any norm."""
        valid = pilots.ndim == 2 and pilots.numel() and pilots.isfinite().all()
        require(valid, f"the pilots of detector={self.name} must be a finite matrix [L, N]")
        self._pilots = torch.view_as_real(_unit_norm(pilots.detach())).contiguous()
        return self

    def has_pilots(self, pilots: Tensor) -> bool:
        """Whether these, [L, N] complex, are its own but for each user's norm."""
        own = self.pilots
        return pilots.shape == own.shape and bool((_unit_norm(pilots).to(own) - own).abs().max() < _ROUNDING)

    def other_pilots(self, length: int, n_users: int) -> str:
        """The reason for refusing pilots of this size."""
        own_length, own_users = self.pilots.shape
        same_size = (length, n_users) == (own_length, own_users)
        return (
            f"detector={self.name} works only on the pilots that it was trained on (L={own_length}, N={own_users}), "
            f"and these are {'others of that size' if same_size else f'others (L={length}, N={n_users})'}"
        )

    def describe(self) -> dict[str, Any]:
        trained = {"weights": digest_of_weights([self, self._pilots])} if self.is_tied else {}
        return super().describe() | trained

    def _detect_windows(self, network: Network, seen: Observation, problem: Problem) -> Answer:
        if not self._fits(problem):
            reason = self.other_pilots(network.pilot_length - network.max_delay, network.n_users)
            raise InputError(f"{reason}; train it on these, as with input=FILE")
        return super()._detect_windows(network, seen, problem)

    def _fits(self, problem: Problem) -> bool:
        """Late devices add zeros after the pilots, and a user that no AP covers has none of its own."""
        own, given = self.pilots.to(problem.pilots), problem.pilots
        if own.shape[1] != given.shape[1] or len(own) > len(given):
            return False
        gaps = (given - pad(own, (0, 0, 0, len(given) - len(own)))).abs()
        return bool((gaps * problem.gains.any(1)).max() < _ROUNDING)

    def _answer(self, network: Network, problem: Problem) -> Answer:
        symbols = slice(len(self.pilots))
        cut = replace(problem, pilots=problem.pilots[symbols], received=problem.received[:, :, symbols])
        return super()._answer(network, cut)


def _unit_norm(pilots: Tensor) -> Tensor:
    precise = pilots.to(torch.complex128)
    norms = torch.linalg.vector_norm(precise, dim=0)
    return (precise / norms.where(norms > 0, 1)).to(torch.complex64)
