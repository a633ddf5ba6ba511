"""Detection on a live stream of frames."""

from contextlib import AbstractContextManager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection, Detector, require_iterations
from unfolded_gamp.detectors.inference import Beliefs
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.loop import Plan, Stopped, conclude, fall_back, iterate
from unfolded_gamp.detectors.traffic_choice import AUTO, LEARN, choose_traffic, require_traffic_support
from unfolded_gamp.diagnostics.advice import SiteLearning
from unfolded_gamp.diagnostics.check import Checker, FitCheck, GuardedCheck
from unfolded_gamp.diagnostics.examination import Context
from unfolded_gamp.diagnostics.findings import Fit, announce
from unfolded_gamp.errors import InputError, require, require_at_least
from unfolded_gamp.gamp.messages import State
from unfolded_gamp.gamp.refinement import carry_forward, refine
from unfolded_gamp.hardware import standard_arithmetic
from unfolded_gamp.layout.fingerprint import fingerprint, first_difference
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.model.channel.gain_mixture import GainMixturePrior
from unfolded_gamp.receiver.borrowing import borrowed, elsewhere, kept_in_place, move, usable_on_cpu
from unfolded_gamp.receiver.fronthaul import CentralUnit, Fronthaul
from unfolded_gamp.receiver.stream_learner import Revision, StreamLearner
from unfolded_gamp.receiver.stream_state import (
    STATE_VERSION,
    TRAFFIC_STATE_VERSION,
    by_ap,
    in_todays_words,
    on_cpu,
    own_weights,
    released_stack,
    restore_blocks,
    restore_observation,
    settings_of,
    with_saved_gains,
    with_saved_step,
    without_covariances,
)
from unfolded_gamp.receiver.stream_traffic import StreamTraffic

# Written only beside a learner.
_LEARNING_STATE_VERSION = 5


class StreamingDetector:
    """Takes frames as they arrive, and decides each one ``lag`` frames later, in constant memory.

    The window holds the lag + step frames that are not yet decided. They keep their messages from step to
    step; decided frames leave, and live on in the forward Markov message.

    It runs on the network's device. A detector or a model that is elsewhere is moved there for each frame, and back
    again; move it yourself to save that time.

    Args:
        detector: a stack of layers: analytic, cs_mmv_gamp, robust, ep or unfolded.
        lag: frames that arrive after a frame before it is decided, at the least.
        step: frames decided at once. The mean latency is lag + (step - 1)/2.
        iterations: exactly so many per step. By default a step gets its recipe's budget, and more until it has settled.
        check_fit: warn, once for each cause, where the frames contradict the network. Of parallel streams only
            the first is checked: its first 4 frames, and then 4 of every 256. On a large network, a check can take
            seconds if the frames look wrong.
        traffic: ``markov``, ``general``, a saved model's file or a `TrafficModel`. ``auto`` is the activity of
            the detector's model. It sees the past, and the frames that wait.
        model: ``learn`` learns the site from the frames so far; `site` has what it has found. Or a site's model, as a
            `SiteModel` or its file.

    Attributes:
        differentiable: keep the gradients of the results, as training does.
        learner: what learns beside it.
    """

    differentiable = False
    learner: StreamLearner | None = None

    def __init__(
        self,
        detector: Detector,
        network: Network,
        lag: int = 1,
        step: int = 1,
        iterations: int | None = None,
        fronthaul: Fronthaul | None = None,
        check_fit: bool = True,
        traffic: TrafficModel | str | Path = AUTO,
        model: Any = None,
    ) -> None:
        if not isinstance(detector, LayeredDetector):
            raise InputError(f"detector={detector.name} works frame by frame and has no state to stream")
        require_at_least("lag", lag, 0)
        require_at_least("step", step, 1)
        if iterations is not None:
            require_iterations(iterations, "iterations")
        require(traffic != LEARN, "a stream cannot fit a traffic model; pass the Result.traffic of traffic=learn")
        self.fronthaul = fronthaul or Fronthaul()
        self._given = [detector, traffic, model]
        if model is not None:
            from unfolded_gamp.api.sites import stream_setting  # learners and files are built on streams

            detector, network, traffic, self.learner = stream_setting(model, detector, network, self.fronthaul, traffic)
        self.detector: LayeredDetector = detector
        self.lag, self.step = lag, step
        self.iterations = iterations
        detector.warn_about_unused(network)
        self._stated = detector.adapt(network)
        activity = choose_traffic(traffic, detector)
        self._traffic = None if activity is None else StreamTraffic(activity, self._stated)
        if activity is not None:
            require_traffic_support(detector, self.fronthaul.scheme)
        self._check = GuardedCheck(lambda: self._fit_check(network, has_site=model is not None)) if check_fit else None
        # What the stream has loaded or copied stays on its device. The caller's modules only visit.
        self._visitors = elsewhere([detector, activity], network.device)
        if self._visitors:
            with kept_in_place(self._given):
                move(self._visitors, network.device)
            self._visitors = elsewhere(self._visitors, network.device)
        self._reset()
        self._local.require_room(lag + step, antennas=1)

    def _fit_check(self, network: Network, has_site: bool) -> Checker:
        if self.learner is not None:
            return self.learner.check
        detector, is_df = self.detector, self.fronthaul.scheme == "df"
        context = Context(
            temporal=self._traffic is None,
            allows_for_gain_errors=isinstance(detector.model.channel, GainMixturePrior),
            model=detector.model,
            site_learning=SiteLearning.of(detector, live=True, refused=is_df, has_site=has_site),
        )
        return FitCheck(network, context=context)

    @property
    def site(self) -> Any:
        """With ``model="learn"``, the `SiteModel` of the frames so far, also after `flush`. Otherwise None."""
        if self.learner is None:
            return None
        with self._on_device():
            site = self.learner.site
        return replace(site, model=usable_on_cpu(site.model, self._given))

    def _on_device(self) -> AbstractContextManager[None]:
        """Gradients must reach the weights where they are, so nothing is moved for a differentiable stream."""
        return borrowed([] if self.differentiable else self._visitors, self._stated.device)

    @property
    def fit(self) -> Fit:
        """The fit check's latest figures, and all that it has found."""
        return self._check.fit if self._check else Fit()

    def _reset(self) -> None:
        if self._check:
            self._check.start()
        if self._traffic is not None:
            self._traffic.reset()
        self.frames_received = self.frames_decided = 0
        self._pending: list[Tensor] = []
        self._shape: tuple[int, ...] | None = None
        # The iterations that each frame of the window has had.
        self._depths = [0] * (self.lag + self.step)
        self._window: tuple[Observation, State, CentralUnit] | None = None
        # Beside a learner, the window's samples as they arrived.
        self._samples: Tensor | None = None
        self._released: dict[str, Any] | None = None
        self._adopt(None if self.learner is None else self.learner.revision)

    def _adopt(self, revision: Revision | None) -> None:
        """None is the detector and the network that were given."""
        self._revision = revision
        self._running, network = revision or (self.detector, self._stated)
        self._whole = network if revision is None else self._running.adapt(network)
        self._local = self.fronthaul.detection_network(self._whole)
        if self._traffic is not None:
            self._traffic.follow(self._whole)
            if not self._traffic.model.extends_chain:
                self._local = replace(self._local, chain=self._local.chain.memoryless())

    def push(self, frame: Tensor | np.ndarray) -> Detection | None:
        """Take one frame, [U, L, M] complex, or one for each of B parallel streams, [B, U, L, M].

        Returns the frames that this decides, oldest first, as [B, frames, ...]; or None if there are none.
        """
        received = torch.as_tensor(frame, device=self._whole.device).clone().resolve_conj()
        received = received[None] if received.ndim == 3 else received
        expected = self._shape or (*received.shape[:1], self._whole.n_aps, self._whole.pilot_length)
        require(
            received.ndim == 4 and received.shape[: len(expected)] == expected,
            f"a frame has shape {list(frame.shape)}; expected [U, L, M] with "
            f"U={self._whole.n_aps}, L={self._whole.pilot_length} and the same M every time",
        )
        require(received.isfinite().all(), f"frame {self.frames_received} holds NaN or Inf")
        require(
            self.learner is None or len(received) == 1, "a stream that learns takes the frames of one site at a time"
        )
        self._shape = tuple(received.shape)
        self._pending.append(received)
        self.frames_received += 1
        with self._on_device():
            if self._check:
                self._check.add_frame(received[0])
            return self._advance(self.frames_received) if len(self._pending) == self.step else None

    def flush(self) -> Detection | None:
        """Decide every frame that is still waiting, and start a new stream. What was learned of the site stays."""
        results = []
        arrived = self.frames_received - len(self._pending)
        self._drop_leading_blanks()
        with self._on_device():
            while self._shape and self.frames_decided < self.frames_received:
                blank = torch.zeros(self._shape, dtype=torch.complex64, device=self._whole.device)
                self._pending += [blank] * (self.step - len(self._pending))
                arrived += self.step
                results.append(self._advance(arrived))
            if self._check:
                announce(self._check.finish())
        self._reset()
        decided = [result for result in results if result is not None]
        return Detection.in_sequence(decided) if decided else None

    def _drop_leading_blanks(self) -> None:
        """Of a stream that ends within its lag. Sliding them out would take a step for each, and decide nothing."""
        kept = slice(max(len(self._depths) - self.step - self.frames_received, 0), None)
        self._depths = self._depths[kept]
        if self._window is not None:
            seen, state, central = self._window
            central.held = None if central.held is None else central.held[:, kept]
            self._window = seen.of_frames(kept), state.of_frames(kept), central

    @standard_arithmetic()
    def _advance(self, arrived: int) -> Detection | None:
        """Slide, iterate, and return those of the oldest ``step`` frames that were really received."""
        start = arrived - len(self._depths)
        received = torch.stack(self._pending, 1)
        if self.learner is not None:
            self._learn_before_step(self.learner, received)
        with torch.set_grad_enabled(self.differentiable):
            plan, seen, state, central = self._slide(received)
            stopped = self._iterate(plan, seen, state, start)
            state, first_try = stopped.state, conclude(plan, seen, stopped)
            local = fall_back(plan, seen, first_try, state.prior, state.correction)
        self._pending = []
        if self.learner is not None and not first_try.diverged.any():
            with torch.no_grad():
                self.learner.after_step(Beliefs(plan, seen, stopped), slice(self.step))
        # Only the budget counts, so that parallel streams, which stop apart, keep the same controls.
        self._depths = [depth + (plan.budget or plan.most) for depth in self._depths]
        if first_try.diverged.any():
            # One overflow must not spoil every later frame.
            streams = torch.arange(len(state.llr), device=state.llr.device)
            fresh = plan.start(seen, state.prior, state.correction)
            state = state.joined([fresh]).of_windows(torch.where(first_try.diverged, streams + len(streams), streams))
        if local is not first_try:
            state = self._with_decided_evidence(state, local, ~first_try.converged)
        self._window = seen, state, central
        if self._traffic is not None:
            self._traffic.remember(local.evidence[:, : self.step], start)

        first, last = self.frames_decided, min(start + self.step, self.frames_received)
        result = replace(central.decide(local, self.step), heard=self._whole.heard(seen))
        if self._traffic is not None:
            result = result.without_unheard_forecasts(self._whole)
        if last <= first:
            return None
        self.frames_decided = last
        result = result.of_frames(slice(first - start, last - start))
        if self._check:
            announce(self._check.add_result(result))
        return result

    @torch.no_grad()
    def _learn_before_step(self, learner: StreamLearner, received: Tensor) -> None:
        """Under a new revision, the frames that wait start again. They keep what the frames before them have said."""
        learner.before_step(received[0])
        frames = len(self._depths)
        if self._samples is None:
            self._samples = received.new_zeros(1, frames, *received.shape[2:])
        if learner.revision is not self._revision:
            self._adopt(learner.revision)
            if self._window is not None:
                _, state, _ = self._window
                seen = self.fronthaul.observe(self._local, self._samples[:, -frames:])
                self._depths = [0] * frames
                state = replace(self._plan(seen).start(seen, state.prior), evidence=state.evidence)
                self._window = seen, state, CentralUnit(self.fronthaul, self._whole, received.shape[-1])
        self._samples = torch.cat([self._samples, received], 1)[:, -frames:]

    def _iterate(self, plan: Plan, seen: Observation, state: State, start: int) -> Stopped:
        if self._traffic is None:
            return iterate(plan, seen, state)
        forecast = self._traffic.forecast(self._local, state, start)
        stopped = iterate(plan, seen, plan.corrected(state, forecast.correction(state)))
        # The new frames now have evidence too, which may contradict the model.
        return stopped._replace(state=plan.corrected(stopped.state, forecast.correction(stopped.state)))

    def _with_decided_evidence(self, state: State, result: Detection, streams: Tensor) -> State:
        """These ``streams``, [B] bool, fell back, so their forward message takes the ``result``'s evidence."""
        evidence, decided = state.evidence.clone(), slice(self.step)
        own = self._local.by_user(evidence)[:, decided]
        own.copy_(torch.where(streams[:, None, None], result.evidence[:, decided], own))
        return replace(state, evidence=evidence)

    def _plan(self, seen: Observation) -> Plan:
        return self._running.stream_plan(
            self._local, seen, self._depths, self.step, self.iterations, fixed=self.differentiable
        )

    def _slide(self, received: Tensor) -> tuple[Plan, Observation, State, CentralUnit]:
        network, step = self._local, self.step
        if self._window is None:
            # All-zero frames are missing data, so they fill the window before the stream begins.
            frames = len(self._depths)
            network.require_room(len(received) * frames, received.shape[-1])
            blank = received.new_zeros(len(received), frames - step, *received.shape[2:])
            seen = self.fronthaul.observe(network, torch.cat([blank, received], 1))
            plan = self._plan(seen)
            self._running.warn_if_untrained(network, seen, streaming=True)
            return plan, seen, plan.start(seen), CentralUnit(self.fronthaul, self._whole, received.shape[-1])

        def shift(old: Tensor, new: Tensor) -> Tensor:
            return torch.cat([old[:, :, step:], new], 2)

        seen, state, central = self._window
        arrivals = self.fronthaul.observe(network, received)
        self._depths = self._depths[step:] + [0] * step
        seen = seen.map(shift, arrivals)
        plan = self._plan(seen)
        fresh = plan.start(arrivals)
        blocks = tuple(
            old.map(shift, replace(new, noise=old.noise[:, :, -1:].expand_as(new.noise)))
            for old, new in zip(state.blocks, fresh.blocks, strict=True)
        )
        prior = carry_forward(state.evidence[:, :step], network.chain, state.prior)
        evidence = torch.cat([state.evidence[:, step:], fresh.evidence], 1)
        state = State(blocks, prior, evidence, refine(network, evidence, prior), step=state.step)
        return plan, seen, state, central

    def _identity(self) -> dict[str, Any]:
        network = self._stated
        drift = [] if network.columns is None else [network.n_columns, network.max_delay]
        return {
            "detector": settings_of(self.detector.describe()),
            "lag, step and iterations": [self.lag, self.step, self.iterations],
            "fronthaul": asdict(self.fronthaul),
            "network": [network.n_users, network.pilot_length, network.n_links, int(network.link_users.sum()), *drift],
            "traffic model": None if self._traffic is None else self._traffic.model.describe(),
        }

    def _own_weights(self) -> str | None:
        return own_weights(self.detector, None if self._traffic is None else self._traffic.model)

    def state_dict(self) -> dict[str, Any]:
        """Everything needed to go on, on any device: CPU tensors and plain data, which `torch.load` reads anywhere.

        It has version 5 only if the stream learns a model. A state of the first four releases knows only the sizes
        of its network.
        """
        saved: dict[str, Any] = {
            "version": STATE_VERSION,
            "identity": self._identity(),
            "fingerprint": fingerprint(self._stated),
            "counts": [self.frames_received, self.frames_decided],
            "pending": list(self._pending),
            "shape": self._shape,
            "depths": list(self._depths),
            "released": self._released,
            "weights": self._own_weights(),
            "uses_covariances": self._running.uses_covariances,
        }
        if self._traffic is not None:
            saved |= {"version": TRAFFIC_STATE_VERSION, "traffic": self._traffic.state_dict()}
        if self.learner is not None:
            saved |= {
                "version": _LEARNING_STATE_VERSION,
                "learner": self.learner.state_dict(),
                "samples": self._samples,
            }
        if self._window is not None:
            seen, state, central = self._window
            saved["aps"] = by_ap(self._local, seen, state)
            saved["users"] = [state.prior, state.evidence, state.llr, central.held, central.prior]
        return on_cpu(saved)

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Go on from `state_dict`. The detector, its weights, the network and the settings must be the same."""
        with self._on_device():
            self._load(saved)

    def _load(self, saved: dict[str, Any]) -> None:
        version = saved.get("version")
        require(version in range(1, _LEARNING_STATE_VERSION + 1), f"unknown stream state version {version}")
        had_learner = "learner" in saved
        same = had_learner == (self.learner is not None)
        require(same, f"the stream was saved {'with' if had_learner else 'without'} model=learn")
        released = saved["identity"]["detector"] if version == 1 else saved["released"]
        stack = self.detector if released is None else released_stack(released, self.detector)
        identity = {**saved["identity"], "detector": in_todays_words(saved["identity"]["detector"], self.detector)}
        for name, value in self._identity().items():
            same = identity.get(name) == value or (version == 1 and name == "detector")
            require(same, f"the stream was saved with a different {name}")
        same = "weights" not in saved or saved["weights"] == self._own_weights()
        require(same, "the stream was saved with a different detector or model: its weights differ")
        if isinstance(stack.prior, GainMixturePrior) and not saved.get("uses_covariances"):
            stack = without_covariances(stack)
        # The first four releases stored only the network's sizes.
        if different := "fingerprint" in saved and first_difference(saved["fingerprint"], self._stated):
            raise InputError(f"the stream was saved with a different network: it differs in its {different}")
        if self.learner is not None:
            with torch.no_grad(), standard_arithmetic():
                self.learner.load_state_dict(saved["learner"])
        self._reset()
        network = self._local
        if self._revision is None:
            self._running, self._released = stack.to(network.device), released
        if saved.get("samples") is not None:
            self._samples = saved["samples"].to(network.device)
        self.frames_received, self.frames_decided = saved["counts"]
        if self._check:
            self._check.start(*saved["counts"])
        self._pending = [frame.to(network.device) for frame in saved["pending"]]
        self._shape, self._depths = saved["shape"], list(saved["depths"])
        if self._traffic is not None:
            self._traffic.load_state_dict(saved["traffic"])
        if "aps" not in saved:
            return
        self._local = network = with_saved_gains(network, saved["aps"])
        seen = restore_observation(network, saved["aps"])
        self._local = network = with_saved_step(network, saved["aps"], self._plan(seen).start(seen))
        fresh = self._plan(seen).start(seen)
        blocks = restore_blocks(network, saved["aps"], fresh)
        users: list[Any] = [
            None if value is None else value.to(network.device, network.dtype) for value in saved["users"]
        ]
        central = CentralUnit(self.fronthaul, self._whole, seen.samples.shape[4])
        prior, evidence, llr, central.held, central.prior = users
        self._window = seen, State(blocks, prior, evidence, llr, step=fresh.step), central
