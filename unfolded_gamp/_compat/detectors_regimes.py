"""Released functions that `table_row` has replaced."""

from unfolded_gamp.detectors import regimes
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation


def steps_for(network: Network, seen: Observation, with_ep: bool) -> str:
    """`regime`, or ``mixed`` where GAMP should end with EP. Without EP it is always ``gamp``."""
    name = regimes.regime(network, seen) if with_ep else "gamp"
    return "mixed" if name == "gamp" and with_ep and regimes.ending_pays(seen) else name


def second_try(network: Network, seen: Observation) -> str | None:
    """The untrained stack for a window that GAMP has not settled; None where EP ran in the first place."""
    return under_covariances(network, regimes.ep_regime(seen)) if regimes.regime(network, seen) == "gamp" else None


def under_covariances(network: Network, name: str) -> str:
    """The stack that takes the place of the regime ``name`` where the links have covariances."""
    return name if not network.directional else "beam_ep" if name.startswith("ep") else f"beam_{name}"
