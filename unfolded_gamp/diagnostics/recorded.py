"""All checks of one stored recording: the fit check, and those that need every frame."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np
import torch
import torch.distributed as dist

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.diagnostics.check import Checker, FitCheck, GuardedCheck
from unfolded_gamp.diagnostics.examination import Context
from unfolded_gamp.diagnostics.findings import Finding, Fit, announce, listed
from unfolded_gamp.diagnostics.guard import Guard, guarded_fit
from unfolded_gamp.diagnostics.load import Load
from unfolded_gamp.diagnostics.traffic import TrafficCheck
from unfolded_gamp.errors import counted, warn
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.system.recording import Frames


class RecordingCheck:
    """Takes the frames' results in order, as they are decided, and reads their samples beside them.

    No stage raises: a failure becomes the finding ``unchecked``.

    Args:
        context: gives what the advice must know. It is called here, as the first stage.
        own: the fit check of a stream that learns.
    """

    def __init__(
        self, network: Network, received: Frames, context: Callable[[], Context], own: Checker | None = None
    ) -> None:
        self._network, self._guard, n_frames = network, Guard(), received.shape[0]
        self._context = self._guard.run(context, Context())
        self._frames = enumerate(received)
        self._fit_check = GuardedCheck(lambda: own or FitCheck(network, n_frames, self._context))
        self._load = Load()
        self._traffic = self._guard.run(lambda: self._traffic_check(n_frames), None)
        self._blank_frames: list[int] = []
        self._dead_antennas = self._missing_symbols = self._symbols = 0

    def _traffic_check(self, n_frames: int) -> TrafficCheck | None:
        judges_traffic = self._context.could_take_traffic and not self._context.has_settled("traffic")
        return TrafficCheck(self._network, n_frames, self._context) if judges_traffic else None

    def add(self, part: Detection) -> None:
        """The next frames, [1, frames, ...], at the detector's own threshold."""
        self._guard.run(lambda: self._add(part), None)

    def _add(self, part: Detection) -> None:
        for number, frame in islice(self._frames, part.llr.shape[1]):
            self._fit_check.add_frame(frame)
            self._note_missing_data(number, frame)
        self._fit_check.add_result(part)
        self._load.add(part.active[0])
        if self._traffic is not None:
            self._traffic.add(part.evidence[0])

    def conclude(self, of_data: Iterable[Finding] = ()) -> Fit:
        """The outcome for all frames and ranks, with a warning for each fault. ``of_data`` are a `DataCheck`'s."""
        self._guard.run(self._fit_check.finish, None)
        # Also a rank whose check has failed takes part, or the others would wait for ever.
        fits = self._of_all_ranks(self._fit_check.fit.with_findings(self._guard.failures))
        fit = guarded_fit(Fit.merged)(fits)
        # Any other fault, or a detector that fails, would explain any decisions.
        if set(fit.kinds) <= {"static", "steady"}:
            fit = fit.with_findings(self._guard.findings(self._judge_activity))
        fit = fit.with_findings(of_data)
        if self._missing_symbols:
            message = (
                f"{counted(self._missing_symbols, 'symbol')} of {self._symbols:,} are zero on all antennas, as in "
                "padded frames; that counts as missing data"
            )
            fit = fit.with_findings([Finding("missing", message)])
        if self._blank_frames:
            warn(
                f"received is all zero in frames {listed(self._blank_frames)}; they count as missing data, and "
                "nobody is declared active in them"
            )
        if self._dead_antennas:
            times = counted(self._dead_antennas, "time")
            warn(f"an antenna gave only zeros in a frame {times}; that counts as missing data")
        announce(fit.findings)
        return fit

    def _judge_activity(self) -> Iterator[Finding]:
        if "p_active" in self._context.learned and self._context.markov:
            yield from self._load.findings(self._network.chain.p_active.mean().item(), self._network.n_users)
        if self._traffic is not None:
            yield from self._traffic.findings()

    def _note_missing_data(self, number: int, frame: np.ndarray) -> None:
        alive = frame.any(1)
        if alive.any():
            self._dead_antennas += int((~alive).sum())
        else:
            self._blank_frames.append(number)
        self._symbols += frame.shape[0] * frame.shape[1]
        if not frame.all():
            self._missing_symbols += _count_missing_symbols(frame)

    def _of_all_ranks(self, own: Fit) -> list[Fit]:
        fits = [own]
        if self._network.is_shared:
            fits *= dist.get_world_size()
            dist.all_gather_object(fits, own)
        return fits


def _count_missing_symbols(frame: np.ndarray) -> int:
    """In [U, L, M], as the detector reads it: the zeros of a coarse converter, or of a dead AP, are not among them."""
    nonzero = np.stack([frame.real != 0, frame.imag != 0], 1).swapaxes(2, 3)
    seen = Observation.of(torch.from_numpy(nonzero).float()[:, None, None])
    return 0 if seen.weights is None else int(((seen.weights == 0) & seen.has_signal).sum())
