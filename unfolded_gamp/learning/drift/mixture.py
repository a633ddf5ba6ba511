"""A pilot correlation that is a mixture of phase ramps, and the fit of its weights."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.diagnostics.ramps import found_range
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.drift.likelihood import CellFrame, Joint, Likelihood, Separated

# Ramps reach this many cycles per pilot from the common one, and crowd around it, at first 0.001 apart.
_RAMPS = 201
_REACH = 12.0
_CROWDING = 0.02
# Where ramps stood out, the weights start this much wider than those, and more ramps reach up to this far.
_MARGIN, _FURTHEST = 1.5, 64.0
# Most drift is within this many cycles per pilot, so the weights start there.
_FIRST_WIDTH = 0.1
# Weights that should vanish do so slowly, and cost columns meanwhile. Momentum saves two thirds of the steps.
_STEPS, _MOMENTUM = 24, 0.8
# Links are separated again while that gains this many nats for each.
_MOST_PASSES, _LEAST_GAIN = 6, 1.0
# The ramps span little but the directions above this share of the largest singular value.
_LEAST_SIZE = 1e-7


class RampMixture:
    """C = Σⱼ cⱼ·eⱼ·eⱼᴴ over phase ramps eⱼ around ``centre`` cycles per pilot.

    Args:
        found: [K], the ramps that stood out in the samples. The weights start as wide as they are spread.

    Attributes:
        displaced: constant channels are far off, and so is what was detected with them.
    """

    def __init__(self, length: int, centre: float, found: Tensor) -> None:
        reach = math.asinh(min(_REACH, length / 2) / _CROWDING)
        slopes = _CROWDING * torch.linspace(-reach, reach, _RAMPS, dtype=torch.float64, device=found.device).sinh()
        self.displaced = bool(centre) or bool(len(found))
        # A ramp is known to half a cycle only.
        width = 3 * _FIRST_WIDTH if self.displaced else _FIRST_WIDTH
        spread = width
        if len(found):
            _, half_width = found_range(found)
            spread = max(half_width, width)
        furthest = min(_MARGIN * spread, _FURTHEST, length / 2)
        if furthest > _REACH:
            outer = torch.arange(_REACH + 0.5, furthest + 0.5, 0.5, dtype=slopes.dtype, device=slopes.device)
            slopes = torch.cat([-outer.flip(0), slopes, outer])
        time = torch.arange(length, dtype=torch.float64, device=found.device) / length
        self.vectors = (2j * math.pi * time[:, None] * (centre + slopes)).exp()
        first = 1 / (1 + (slopes / width).square()).square()
        first = first / first.sum()
        if len(found):
            wide = torch.gradient(slopes)[0] / (1 + (slopes / (_MARGIN * spread)) ** 8)
            first = 0.2 * first + 0.8 * wide / wide.sum()
        self.first = self.weights = first
        self._outermost = slopes.abs() > 2 / 3 * slopes[-1]

    def fit_jointly(self, cells: list[CellFrame], network: Network, antennas: int) -> tuple[float, list[float]]:
        """Returns the log-likelihood, and each cell's ν."""
        joint = Joint(cells, network, antennas)
        self._revive()
        return self._ascend(joint, self.vectors), joint.noise.tolist()

    def fit_separately(self, cells: list[CellFrame], network: Network, antennas: int) -> tuple[float, list[float]]:
        """As `fit_jointly`, within the few dimensions that the ramps span."""
        basis, sizes, _ = torch.linalg.svd(self.vectors, full_matrices=False)
        basis = basis[:, sizes > _LEAST_SIZE * sizes[0]]
        links = Separated(cells, basis, antennas, network.sum_over_ranks)
        vectors = basis.mH @ self.vectors
        enough = _LEAST_GAIN * network.sum_over_ranks(sizes.new_tensor([len(links.powers)])).item()
        likelihood = links.separate((vectors * self.weights) @ vectors.mH)
        self._revive()
        for _ in range(_MOST_PASSES):
            self._ascend(links, vectors)
            before, likelihood = likelihood, links.separate((vectors * self.weights) @ vectors.mH)
            if likelihood - before <= enough:
                break
        return likelihood, links.noise

    def shares(self) -> Tensor:
        """The eigenvalues of `correlation` over L, but for some that are zero."""
        factor = self.vectors * (self.weights / self.weights.sum()).sqrt()
        return torch.linalg.svdvals(factor).square() / len(factor)

    def outermost_share(self) -> float:
        """Of the power, in the last third of the ramps' reach. A step in the response puts some there."""
        return (self.weights[self._outermost].sum() / self.weights.sum()).item()

    def correlation(self, length: int) -> np.ndarray:
        """With a unit diagonal: the weights' sum only tells how wrong the gains are."""
        vectors = self.vectors[:length]
        return ((vectors * self.weights / self.weights.sum()) @ vectors.mH).cpu().numpy()

    def _revive(self) -> None:
        """A weight that an earlier round has all but lost can return."""
        self.weights = self.weights + 1e-3 * self.first

    def _ascend(self, model: Likelihood, vectors: Tensor) -> float:
        """Multiplicative updates of the weights, with the ramps in the model's basis. Returns the log-likelihood."""
        change = torch.zeros_like(self.first)
        for _ in range(_STEPS):
            likelihood, terms = model.step((vectors * self.weights) @ vectors.mH)
            found, expected = (vectors.conj() * (terms @ vectors)).real.sum(1)
            step = (found / expected).log().nan_to_num(0, 0, 0)
            change = (step + _MOMENTUM * change * (change * step > 0)).clamp(-3, 1)
            self.weights = self.weights * change.exp()
        return likelihood
