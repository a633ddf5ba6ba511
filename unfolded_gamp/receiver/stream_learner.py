"""What a stream asks of something that learns beside it."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from unfolded_gamp.detectors.inference import Beliefs
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.diagnostics.check import Checker
from unfolded_gamp.layout.network import Network


class Revision(NamedTuple):
    """What a stream goes on with."""

    detector: LayeredDetector
    network: Network


class StreamLearner(Protocol):
    """It sees a frame's samples when they have arrived, and its beliefs when it has been decided."""

    @property
    def check(self) -> Checker:
        """In place of the stream's own fit check, which would warn of what is about to be learned."""

    @property
    def site(self) -> Any:
        """What has been learned so far."""

    @property
    def revision(self) -> Revision | None:
        """The latest. None while what was stated stands."""

    def before_step(self, arrivals: Tensor) -> None:
        """Take the new frames, [frames, U, L, M], and make a new `revision` if one is due."""

    def after_step(self, beliefs: Beliefs, decided: slice) -> None:
        """Take the window, of which these frames are ``decided``."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, saved: dict[str, Any]) -> None: ...
