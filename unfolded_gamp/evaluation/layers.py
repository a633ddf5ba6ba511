"""How many of the layers that an unfolded detector runs are its checkpoint's, and how many are added."""

from unfolded_gamp.detectors.regimes import ending_pays
from unfolded_gamp.detectors.trained import TrainedDetector
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.system.simulator import Draw


def count_layers(receiver: Receiver, network: Network, draw: Draw) -> dict[str, int] | None:
    """None for a detector without stacks to train.

    Returns:
        ``stack``, the layers that every window gets; ``trained``, those of them with trained controls; and ``ending``,
        the EP layers that follow all others and that no count of iterations includes.
    """
    detector = receiver.detector
    if not isinstance(detector, TrainedDetector):
        return None
    local = receiver.fronthaul.detection_network(network)
    seen = receiver.fronthaul.observe(local, draw.received[:1, :1])
    stack = detector.stack_for(local, seen, receiver.streams)
    held = stack.own_depth if stack.saved else len(stack.layers)
    return {
        "stack": len(stack.layers),
        "trained": min(held, len(stack.layers)) if stack.trained else 0,
        "ending": len(stack.ending) if detector.cavity and ending_pays(seen) else 0,
    }
