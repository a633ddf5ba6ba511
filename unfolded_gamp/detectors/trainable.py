"""What the two kinds of ``unfolded`` share: one stack for every network, and a stack for each regime."""

from abc import abstractmethod
from copy import deepcopy
from typing import Any

from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.stacks import by_control
from unfolded_gamp.model.activity.base import TrafficModel


class TrainableDetector(LayeredDetector):
    """Layers whose `Controls` are parameters, and which a checkpoint can hold.

    Attributes:
        provenance: how a loaded checkpoint was trained, as plain data.
        shipped: it was loaded by the name of a shipped checkpoint.
        untrained_stacks: those that its checkpoint has not trained. Running one warns, where training would pay.
    """

    name = "unfolded"
    shipped = False

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.provenance: dict[str, Any] = {}
        self.untrained_stacks: set[str] = set()

    @property
    def traffic(self) -> TrafficModel | None:
        """A copy of the traffic model that was trained with the layers. Receivers and streams use it by default.

        It needs many frames, so a call on a window does not, and its weights are not among the layers' parameters.
        """
        return deepcopy(self.model.traffic)

    def schedule(self, ending: bool = False) -> dict[str, list[float]]:
        """Each control's value by layer of the main stack; with ``ending``, its EP layers at the end too."""
        stack = self.stacks[self.main_stack]
        return by_control(stack.trained_layers if ending else stack.layers)

    @abstractmethod
    def packed_layers(self) -> dict[str, Any]:
        """What a checkpoint holds of the layers."""

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Earlier releases held one stack's layers at the top."""
        for key in [key for key in state if key.startswith(f"{prefix}layers.")]:
            state[f"{prefix}stacks.{self.main_stack}.{key.removeprefix(prefix)}"] = state.pop(key)
        super()._load_from_state_dict(state, prefix, *arguments)
