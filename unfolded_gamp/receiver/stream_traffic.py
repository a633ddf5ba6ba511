"""A traffic model beside a stream. It learns from the decided frames, and looks ahead over those that still wait."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.gamp.messages import State
from unfolded_gamp.gamp.refinement import step_forward
from unfolded_gamp.layout.network import Network
from unfolded_gamp.model.activity.base import Past, TrafficModel, Users


class _Frame(NamedTuple):
    """At a ``place`` in the window: each stream's past and log-odds, [N], and the layers' forward message, [B, N]."""

    place: int
    pasts: list[Past]
    predicted: list[Tensor]
    forward: Tensor


@dataclass(frozen=True)
class Forecast:
    """What a ``model`` has predicted for the ``frames`` of a stream's window."""

    model: TrafficModel
    network: Network
    frames: list[_Frame]

    @torch.no_grad()
    def correction(self, state: State) -> Tensor:
        """[B, T, N]: the log-odds as revised by the evidence so far, less the forward message that the layers add."""
        evidence = self.network.by_user(state.evidence)
        corrections = torch.zeros_like(evidence)
        for frame in self.frames:
            for stream, own in enumerate(evidence[:, frame.place]):
                revised = self.model.revise(frame.pasts[stream], frame.predicted[stream].float(), own.float())
                corrections[stream, frame.place] = self.model.checked(revised, own) - frame.forward[stream]
        return corrections


class StreamTraffic:
    """The model's `Past` for each of the parallel streams. A window's ``start`` is negative before the first frame."""

    def __init__(self, model: TrafficModel, network: Network) -> None:
        self.model, self.users = model, Users.of(network)
        self._pasts: list[Past] = []

    def follow(self, network: Network) -> None:
        """Go on with another chain for the same users, who stay in their cells."""
        self.users = replace(self.users, chain=Users.of(network).chain)
        self._pasts = [replace(past, users=self.users) for past in self._pasts]

    def reset(self) -> None:
        self._pasts = []

    @torch.no_grad()
    def forecast(self, network: Network, state: State, start: int) -> Forecast:
        """For the window's frames, each from the evidence of those before it."""
        evidence = network.by_user(state.evidence)
        if not self._pasts:
            self._pasts = [self.model.before_first_frame(self.users) for _ in evidence]
        pasts, forward, frames = self._pasts, state.prior, []
        for place, own in enumerate(evidence.unbind(1)):
            if start + place >= 0:
                predicted = [self.model.checked(self.model.predict(past), own[0]) for past in pasts]
                frames.append(_Frame(place, pasts, predicted, forward))
                if place + 1 < evidence.shape[1]:
                    pasts = self._after(pasts, own)
            forward = step_forward(forward + own, network.chain)
        return Forecast(self.model, network, frames)

    @torch.no_grad()
    def remember(self, evidence: Tensor, start: int) -> None:
        """The ``evidence``, [B, frames, N], of the frames that leave the window."""
        for own in evidence[:, max(-start, 0) :].unbind(1):
            self._pasts = self._after(self._pasts, own)

    def _after(self, pasts: list[Past], evidence: Tensor) -> list[Past]:
        return [self.model.after_frame(past, own) for past, own in zip(pasts, evidence.float(), strict=True)]

    def state_dict(self) -> list[dict[str, Any]]:
        return [{"frame": past.frame, "memory": dict(past.memory)} for past in self._pasts]

    def load_state_dict(self, saved: list[dict[str, Any]]) -> None:
        """What an earlier release's memory lacks starts anew."""
        self._pasts = []
        for past in saved:
            memory = {name: values.to(self.users.cells.device) for name, values in past["memory"].items()}
            self._pasts.append(Past(past["frame"], self.users, self.model.start(self.users) | memory))
