"""Whether a recording's activity is far from a Markov chain: the shipped traffic model then predicts it much better."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from unfolded_gamp.detectors.traffic_choice import load_traffic
from unfolded_gamp.diagnostics.examination import Context
from unfolded_gamp.diagnostics.findings import Finding
from unfolded_gamp.hardware import standard_arithmetic
from unfolded_gamp.layout.network import Network
from unfolded_gamp.model.activity.base import Users
from unfolded_gamp.model.activity.markov import MarkovTraffic
from unfolded_gamp.model.activity.trust import advantage

# So much of the largest cell is judged, in the middle of the recording. Fewer frames show no timer.
_MOST_USERS, _MOST_FRAMES, _FEWEST_FRAMES = 256, 192, 32
# The share of the chain's uncertainty that the model must remove, and the nats, which chance never reaches.
_SHARE, _NATS = 0.08, 60.0


class TrafficCheck:
    """Takes the frames' evidence in order, and keeps a bounded part of it."""

    def __init__(self, network: Network, n_frames: int, context: Context | None = None) -> None:
        self._context = context or Context()
        users = Users.of(network)
        members = max(users.by_cell(), key=len)
        self._members = members[:: len(members) // _MOST_USERS + 1]
        self._users = users.only(self._members)
        first = max(n_frames - _MOST_FRAMES, 0) // 2
        self._frames, self._next_frame = range(first, first + _MOST_FRAMES), 0
        self._evidence: list[Tensor] = []

    def add(self, evidence: Tensor) -> None:
        """[frames, N]."""
        for own in evidence:
            if self._next_frame in self._frames:
                self._evidence.append(own[self._members].float())
            self._next_frame += 1

    @torch.no_grad()
    @standard_arithmetic()
    def findings(self) -> list[Finding]:
        if len(self._evidence) < _FEWEST_FRAMES:
            return []
        evidence = torch.stack(self._evidence)
        chain = MarkovTraffic().smooth(evidence, self._users)
        model = load_traffic().to(evidence.device).smooth(evidence, self._users)
        gained = advantage(chain, model - chain, evidence).sum().item()
        uncertainty = binary_cross_entropy_with_logits(chain, (model + evidence).sigmoid(), reduction="sum").item()
        if gained <= max(_NATS, _SHARE * uncertainty):
            return []
        what = (
            "the activity is far from a Markov chain, as with timers or alarms: a traffic model is "
            f"{gained / uncertainty:.0%} less unsure of who sends when"
        )
        return [self._context.finding("traffic", what, "give traffic=learn")]
