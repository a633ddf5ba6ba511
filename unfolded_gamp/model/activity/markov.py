"""The paper's traffic model."""

from torch import Tensor

from unfolded_gamp.gamp.refinement import chain_messages, steady_prior, step_forward
from unfolded_gamp.model.activity.base import Past, TrafficModel, Users


class MarkovTraffic(TrafficModel):
    """Each user's own two-state chain: Lines 2-6 over a whole recording, or over all the past of a stream."""

    extends_chain = True

    def start(self, users: Users) -> dict[str, Tensor]:
        return {"chain": steady_prior(users.chain, 1, len(users))[0]}

    def predict(self, past: Past) -> Tensor:
        return past.memory["chain"]

    def remember(self, past: Past, evidence: Tensor) -> dict[str, Tensor]:
        return {"chain": step_forward(past.memory["chain"] + evidence, past.users.chain)}

    def smooth(self, evidence: Tensor, users: Users) -> Tensor:
        # Beyond this, evidence is certain anyway, and its size would round the messages away.
        evidence = evidence.clamp(-60, 60)
        beliefs, backward = chain_messages(evidence[None], users.chain, steady_prior(users.chain, 1, len(users)))
        return beliefs[0] - evidence + backward[0]


class WindowedMarkov(MarkovTraffic):
    """The same chain as published, and the default: the layers pass its messages themselves, in every iteration."""
