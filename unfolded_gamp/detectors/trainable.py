"""What the two kinds of ``unfolded`` share: one stack for every network, and a stack for each regime."""

from abc import abstractmethod
from typing import Any

from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.stacks import by_control
from unfolded_gamp.traffic.files import unpack_traffic
from unfolded_gamp.traffic.neural import NeuralTraffic


class TrainableDetector(LayeredDetector):
    """Layers whose `Controls` are parameters, and which a checkpoint can hold.

    Attributes:
        provenance: how a loaded checkpoint was trained, as plain data.
        shipped: it was loaded by the name of a shipped checkpoint.
        lacking: the stacks that its checkpoint has not trained. Running one warns.
        packed_traffic: its checkpoint's traffic model, if any, as plain data.
    """

    name = "unfolded"
    shipped = False

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.provenance: dict[str, Any] = {}
        self.lacking: set[str] = set()
        self.packed_traffic: dict[str, Any] | None = None

    @property
    def traffic(self) -> NeuralTraffic | None:
        """A copy of the traffic model that was trained with the layers. Receivers and streams use it by default.

        It needs many frames, so a call on a window does not, and its weights are not among the layers' parameters.
        """
        return None if self.packed_traffic is None else unpack_traffic(self.packed_traffic)

    def schedule(self, ending: bool = False) -> dict[str, list[float]]:
        """Each control's value by layer of the featured stack; with ``ending``, its EP layers at the end too."""
        stack = self.stacks[self.featured]
        return by_control(stack.trained_layers if ending else stack.layers)

    @abstractmethod
    def packed_layers(self) -> dict[str, Any]:
        """What a checkpoint holds of the layers."""

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Earlier releases held one stack's layers at the top."""
        for key in [key for key in state if key.startswith(f"{prefix}layers.")]:
            state[f"{prefix}stacks.{self.featured}.{key.removeprefix(prefix)}"] = state.pop(key)
        super()._load_from_state_dict(state, prefix, *arguments)
