"""A small network, shared by all users, that corrects the Markov chain's log-odds.

The correction counts only as far as the signals bear it out; `trust` says how. So on Markov activity, on a few frames,
or when the traffic changes, the model falls back on the chain.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from unfolded_gamp.model.activity import features
from unfolded_gamp.model.activity.base import Past, TrafficModel, Users
from unfolded_gamp.model.activity.features import LAGS, Inputs
from unfolded_gamp.model.activity.markov import MarkovTraffic
from unfolded_gamp.model.activity.trust import advantage, trust_after, trust_from_others
from unfolded_gamp.workers import in_order

_LAG_UNITS, _HIDDEN_UNITS = 24, 48
# A stored recording is taken in stretches of at most so many frames, so time is linear and memory bounded. Their ends
# overlap, and only the middle of each is used.
STRETCH, _OVERLAP = 640, 64
# Fewer user-frames take less time than workers need to start.
_WORTH_SHARING, _BYTES_A_USER_FRAME = 200_000, 300


class _Linear(nn.Linear):
    def reset_parameters(self) -> None:
        """Left to `Corrector.start_level`, as torch would draw from the caller's generator."""


class Corrector(nn.Module):
    """From `Inputs` with so many ``sides`` and ``summary`` features to what is added to the chain's log-odds."""

    def __init__(self, sides: int, summary: int) -> None:
        super().__init__()
        self.by_side = nn.ModuleList(_Linear(LAGS, _LAG_UNITS) for _ in range(sides))
        self.hidden = nn.Sequential(
            _Linear(sides * _LAG_UNITS + summary, _HIDDEN_UNITS),
            nn.ReLU(inplace=True),
            _Linear(_HIDDEN_UNITS, _HIDDEN_UNITS),
            nn.ReLU(inplace=True),
        )
        self.output = _Linear(_HIDDEN_UNITS, 2)

    def start_level(self, generator: torch.Generator) -> None:
        """Draw new weights, under which it adds nothing to the chain."""
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                bound = layer.in_features**-0.5
                nn.init.uniform_(layer.weight, -bound, bound, generator)
                nn.init.uniform_(layer.bias, -bound, bound, generator)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, inputs: Inputs) -> Tensor:
        patterns = [layer(reports).relu_() for layer, reports in zip(self.by_side, inputs.sides, strict=True)]
        shift, scale = self.output(self.hidden(torch.cat([*patterns, inputs.summary], -1))).unbind(-1)
        return shift + scale * inputs.chain / 4


class NeuralTraffic(TrafficModel):
    """One `Corrector` for a stored recording, which sees both sides of a frame, and one for a stream.

    Attributes:
        provenance: how it was trained, as plain data.
    """

    extends_chain = True

    def __init__(self) -> None:
        super().__init__()
        self.markov = MarkovTraffic()
        with torch.device("cpu"), torch.inference_mode(False):
            self.stored = Corrector(2, features.STORED_FEATURES)
            self.live = Corrector(1, features.LIVE_FEATURES)
            self.float()
        generator = torch.Generator("cpu").manual_seed(0)
        self.stored.start_level(generator)
        self.live.start_level(generator)
        self.provenance: dict[str, object] = {}

    def start(self, users: Users) -> dict[str, Tensor]:
        chain = self.markov.start(users)["chain"]
        # ``advantage`` is each cell's trust, under the name that saved streams have.
        trusts = {"advantage": chain.new_zeros(users.n_cells), "network_trust": chain.new_zeros(1)}
        return {**features.no_counts(users), "chain": chain, "correction": torch.zeros_like(chain), **trusts}

    def predict(self, past: Past) -> Tensor:
        return past.memory["chain"] + past.memory["network_trust"].sigmoid() * _trusted_by_cells(past)

    def revise(self, past: Past, predicted: Tensor, evidence: Tensor) -> Tensor:
        memory, cells = past.memory, past.users.cells
        of_cells, of_network = _advantages(past, evidence)
        cell_trust = (memory["advantage"] + past.users.cell_sums(of_cells))[cells] - of_cells
        network_trust = memory["network_trust"] + of_network.sum() - of_network
        return memory["chain"] + network_trust.sigmoid() * cell_trust.sigmoid() * memory["correction"]

    def remember(self, past: Past, evidence: Tensor) -> dict[str, Tensor]:
        memory, users = past.memory, past.users
        of_cells, of_network = _advantages(past, evidence)
        counts = features.counts_after(memory, past.frame, evidence, users)
        chain = self.markov.remember(past, evidence)["chain"]
        return {
            **counts,
            "chain": chain,
            "correction": self.live(features.live_inputs(counts, chain, users)),
            "advantage": trust_after(memory["advantage"], users.cell_sums(of_cells)),
            "network_trust": trust_after(memory["network_trust"], of_network.sum()),
        }

    def smooth(self, evidence: Tensor, users: Users) -> Tensor:
        pieces = [(members, *stretch) for members in users.by_cell() for stretch in stretches(len(evidence))]

        @torch.no_grad()
        def smooth_piece(number: int) -> Tensor:
            members, frames, used = pieces[number]
            return self._smooth_cell(evidence[frames, members], users.only(members))[used]

        needed = _BYTES_A_USER_FRAME * max(len(members) for members, _, _ in pieces) * min(len(evidence), STRETCH)
        workers = "auto" if evidence.numel() > _WORTH_SHARING else 1
        found = in_order(smooth_piece, range(len(pieces)), workers, evidence.device, needed)
        log_odds = torch.empty_like(evidence)
        for (members, frames, used), own in zip(pieces, found, strict=True):
            log_odds[frames][used, members] = own
        return log_odds

    def _smooth_cell(self, evidence: Tensor, users: Users) -> Tensor:
        chain = self.markov.smooth(evidence, users)
        correction = torch.cat([self.stored(inputs) for _, inputs in features.stored_inputs(evidence, chain, users)]).T
        return chain + trust_from_others(advantage(chain, correction, evidence)).sigmoid() * correction


def _trusted_by_cells(past: Past) -> Tensor:
    """[N]: the correction for a stream's next frame, as far as each user's cell bears it out."""
    return past.memory["advantage"].sigmoid()[past.users.cells] * past.memory["correction"]


def _advantages(past: Past, evidence: Tensor) -> tuple[Tensor, Tensor]:
    """[N] each: what a stream's frame adds to the trust of each user's cell, and to that of the network."""
    chain = past.memory["chain"]
    return advantage(chain, past.memory["correction"], evidence), advantage(chain, _trusted_by_cells(past), evidence)


def stretches(n_frames: int) -> Iterator[tuple[slice, slice]]:
    """Stretches of equal length, each with the part of it that is used. Those parts hold every frame once."""
    if n_frames <= STRETCH:
        yield slice(0, n_frames), slice(0, n_frames)
        return
    step = STRETCH - 2 * _OVERLAP
    for first in range(0, n_frames, step):
        start = min(max(first - _OVERLAP, 0), n_frames - STRETCH)
        yield slice(start, start + STRETCH), slice(first - start, min(first + step, n_frames) - start)
