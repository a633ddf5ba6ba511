"""What every detector takes and returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_gamp.errors import InputError, require, require_at_least, warn
from unfolded_gamp.gamp.controls import Control
from unfolded_gamp.hardware import standard_arithmetic
from unfolded_gamp.layout.network import Network, as_tensor
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.parts import Part

_BY_FRAME = ("llr", "threshold", "evidence", "estimates", "delays", "columns", "heard", "chosen", "bit_llr")
# A hundred times what any detector needs. Layers are built before they run, so far more would exhaust the memory.
MOST_ITERATIONS = 10_000


def require_iterations(iterations: int, name: str = "detector.iterations") -> None:
    require_at_least(name, iterations, 1)
    require(iterations <= MOST_ITERATIONS, f"{name} must be at most {MOST_ITERATIONS:,}, got {iterations:,}")


@dataclass(frozen=True)
class Detection:
    """The result for B windows of T frames.

    Attributes:
        llr: [B, T, N], posterior log-odds of activity.
        threshold: [B, T, 1], the LLR above which a user counts as active.
        evidence: [B, T, N], the part of ``llr`` that comes from that frame's signals alone.
        estimates: [B, T, E, M] complex, in the input's units, in the order of the deployment's links.
        iterations: [B], how many each window ran.
        converged: [B] bool, whether its decisions had settled by then.
        diverged: [B] bool, whether its numbers overflowed. It then holds the prior and zero estimates.
        delays: [B, T, N] int64, each user's likeliest delay if it is active. None unless devices may be late.
        columns: [B, T, X, M] complex, the estimates for `Network.columns`. None where the network has none.
        heard: [B, T, N] bool, whether any of a user's APs has samples in that frame. Receivers and streams set it.
        chosen: [B, T, N] bool, the decisions of `with_top`, which replace the LLR test.
        bit_llr: [B, T, N, bits], ln P(1)/P(0) of each user's bits if it is active. A `Decoder` sets it.
    """

    llr: Tensor
    threshold: Tensor
    evidence: Tensor
    estimates: Tensor
    iterations: Tensor
    converged: Tensor
    diverged: Tensor
    delays: Tensor | None = None
    columns: Tensor | None = None
    heard: Tensor | None = None
    chosen: Tensor | None = None
    bit_llr: Tensor | None = None

    @classmethod
    def checked(
        cls,
        network: Network,
        llr: Tensor,
        evidence: Tensor,
        estimates: Tensor,
        *,
        threshold: Control,
        iterations: int | Tensor,
        converged: Tensor,
    ) -> Self:
        """Assemble a result in which no NaN hides."""
        # A sum is finite only if all its terms are.
        total = network.sum_over_ranks(estimates.detach().sum((1, 2, 3)).abs()) + llr.detach().sum((1, 2))
        finite = total.isfinite()
        keep = finite[:, None, None]
        # On the CPU, looking costs less than a pass over the estimates.
        if torch.compiler.is_compiling() or not (finite.is_cpu and finite.all()):
            estimates = torch.where(keep[..., None], estimates, 0)
        return cls(
            llr=torch.where(keep, llr, network.chain.p_active.logit()),
            threshold=(llr.new_zeros(*llr.shape[:2], 1, 1, 1) + threshold)[..., 0, 0],
            evidence=torch.where(keep, evidence, 0),
            estimates=estimates,
            iterations=torch.zeros_like(finite, dtype=torch.int64) + iterations,
            converged=converged & finite,
            diverged=~finite,
        )

    @classmethod
    def of_means(cls, network: Network, llr: Tensor, evidence: Tensor, means: Sequence[Tensor], **outcome: Any) -> Self:
        """`checked`, from the layers' log-odds, fused evidence and each block's x̂ in the network's own order."""
        if network.columns is None:
            return cls.checked(network, llr, evidence, network.estimates(means), **outcome)
        columns, delays = network.coefficients(means), None
        if network.max_delay:
            delays = evidence[..., network.n_users :].unflatten(2, (-1, network.n_users)).argmax(2)
        estimates = network.columns.at_middle(columns, network.n_links)
        result = cls.checked(network, network.by_user(llr), network.by_user(evidence), estimates, **outcome)
        return replace(result, delays=delays, columns=torch.where(result.diverged[:, None, None, None], 0, columns))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Concatenate along the windows."""
        if len(parts) == 1:
            return parts[0]
        return cls(**{name: torch.cat([getattr(part, name) for part in parts]) for name in parts[0]._held()})

    @classmethod
    def in_sequence(cls, parts: Sequence[Self]) -> Self:
        """Concatenate along the frames. A window has converged if all its parts have."""
        return cls(
            **{name: torch.cat([getattr(part, name) for part in parts], 1) for name in parts[0]._held(_BY_FRAME)},
            iterations=torch.stack([part.iterations for part in parts]).amax(0),
            converged=torch.stack([part.converged for part in parts]).all(0),
            diverged=torch.stack([part.diverged for part in parts]).any(0),
        )

    @property
    def active(self) -> Tensor:
        """[B, T, N] bool: the LLR test. Nobody is active without a signal, whatever the other frames suggest."""
        above = self.llr > self.threshold if self.chosen is None else self.chosen
        return above if self.heard is None else above & self.heard

    def with_top(self, count: int | Tensor) -> Self:
        """With each frame's ``count`` highest LLRs active; it may be [B, T, 1]. In a tie, the earlier user wins."""
        scores = self.llr if self.heard is None else self.llr.masked_fill(~self.heard, -torch.inf)
        order = scores.argsort(dim=-1, descending=True, stable=True)
        among_first = (torch.arange(order.shape[-1], device=order.device) < count).expand_as(order)
        return replace(self, chosen=torch.zeros_like(order, dtype=torch.bool).scatter(-1, order, among_first))

    def without_unheard_forecasts(self, network: Network) -> Self:
        """With the log-odds of p_active where a user is not ``heard``: no signal bears a traffic model out there."""
        assert self.heard is not None
        return replace(self, llr=torch.where(self.heard, self.llr, network.chain.p_active.logit()))

    def of_windows(self, windows: Tensor | slice) -> Self:
        return replace(self, **{name: getattr(self, name)[windows] for name in self._held()})

    def of_frames(self, frames: slice) -> Self:
        return replace(self, **{name: getattr(self, name)[:, frames] for name in self._held(_BY_FRAME)})

    def cut_like(self, parts: Sequence[Self]) -> list[Self]:
        """The inverse of `in_sequence`: these frames, in place of those of the ``parts``."""
        stops = accumulate(part.llr.shape[1] for part in parts)
        spans = [slice(start, stop) for start, stop in pairwise([0, *stops])]
        return [
            replace(part, **{name: getattr(self, name)[:, span] for name in self._held(_BY_FRAME)})
            for part, span in zip(parts, spans, strict=True)
        ]

    def frame_by_frame(self) -> Self:
        """Every frame as a window of its own."""
        frames = self.llr.shape[1]
        by_frame = {name: getattr(self, name).flatten(0, 1)[:, None] for name in self._held(_BY_FRAME)}
        by_window = {
            name: getattr(self, name).repeat_interleave(frames) for name in self._held() if name not in by_frame
        }
        return replace(self, **by_frame, **by_window)

    def _held(self, names: Sequence[str] = ()) -> list[str]:
        """Those of the fields ``names``, by default all, that are not None."""
        names = names or [field.name for field in fields(self)]
        return [name for name in names if getattr(self, name) is not None]


@dataclass(frozen=True)
class Progress:
    """One iteration's output for the ``windows`` [B'] that are still running. Shapes as in `Detection`."""

    iteration: int
    windows: Tensor
    llr: Tensor
    threshold: Control
    evidence: Tensor
    means: Sequence[Tensor]


Observer = Callable[[Progress], Any]


class Detector(Part, nn.Module, ABC):
    """Decides independent windows. A window's result never depends on its batch.

    Attributes:
        name: as in ``detector=NAME``.
        framewise: a frame's result does not depend on later frames, so windows need not overlap.
        sequential: each window starts from a prior that `hand_over` takes from the one before.
        needs_gains: without it, a recording may lack them. The fit check then learns one gain for all links.
        uses_covariances: it uses the links' covariances, and not just their gains.
        gives_posterior: its ``llr`` is log-odds of activity, and no mere score.
        models_drift: it uses a pilot correlation and late devices. Other detectors are given `Network.flat`.
    """

    name: str
    framewise = False
    sequential = False
    needs_gains = True
    uses_covariances = False
    gives_posterior = True
    models_drift = False

    def __init__(self, iterations: int, tolerance: float) -> None:
        super().__init__()
        require_at_least("detector.tolerance", tolerance, 0)
        self.iterations, self.tolerance = iterations, tolerance

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "iterations":
            require_iterations(value)
        super().__setattr__(name, value)

    def __call__(self, network: Network, *arguments: Any, **options: Any) -> Any:
        if not isinstance(network, Network):
            raise InputError(
                f"a detector takes a Network first, got {type(network).__name__}; use ug.detect(recording, detector), "
                "or ug.Network.build(recording.deployment())"
            )
        if isinstance(options.get("prior"), np.ndarray):
            options["prior"] = as_tensor(options["prior"], "prior").to(network.device, network.dtype)
        with nullcontext() if torch.compiler.is_compiling() else standard_arithmetic():
            return super().__call__(network if self.models_drift else network.flat, *arguments, **options)

    @abstractmethod
    def forward(
        self,
        network: Network,
        received: Tensor | Observation,
        *,
        prior: Tensor | None = None,
        observer: Observer | None = None,
    ) -> Detection:
        """Detect in ``received``, [B, T, U, L, M] complex in the input's units.

        Args:
            prior: [B, N] log-odds for the first frame, in place of p_a. Detectors with layers also take [B, T, N],
                every frame's log-odds, in place of the Markov chain.
            observer: called after every iteration, by the detectors that iterate over whole windows.
        """

    def adapt(self, network: Network) -> Network:
        """The network as this detector models it."""
        return network if self.models_drift else network.flat

    def warn_about_unused(self, network: Network) -> None:
        """Say what the network holds that this detector leaves out."""
        self.warn_if_ignoring_covariances(network)
        if network.columns is not None and not self.models_drift:
            what = "late devices (max_delay)" if network.max_delay else "channels that drift along the pilot"
            warn(f"detector={self.name} does not model {what}, and runs without; detector=robust does")

    def warn_if_ignoring_covariances(self, network: Network) -> None:
        if network.directional and not self.uses_covariances:
            which = "this checkpoint of detector=unfolded" if self.name == "unfolded" else f"detector={self.name}"
            warn(f"{which} cannot use the links' covariances, and takes only their gains; detector=robust uses them")

    def hand_over(self, network: Network, detection: Detection) -> Tensor | None:
        """The prior, [B, N], for the frame that follows ``detection``."""
        return None

    def describe(self) -> dict[str, Any]:
        """Everything that determines this detector's results, as plain data."""
        return {"name": self.name, "iterations": self.iterations, "tolerance": self.tolerance}
