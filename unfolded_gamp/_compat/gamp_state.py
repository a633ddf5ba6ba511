"""``gamp.state`` of dc70a85."""

from dataclasses import dataclass

from unfolded_gamp.gamp import messages
from unfolded_gamp.gamp.steps.gamp import GampMessages

BlockState = GampMessages


@dataclass(frozen=True)
class State(messages.State):
    initial: bool = False
