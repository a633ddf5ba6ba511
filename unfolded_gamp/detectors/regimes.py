"""Which linear step a network needs, judged before any detection."""

from unfolded_gamp.gamp.steps.ep import cavity_pays
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

# Up to this many pilot symbols an antenna, GAMP fails, and so does EP unless it keeps measuring its variances.
_ARRAY_SYMBOLS = 4
# Up to this length an EP step costs about two of GAMP's, and needs far fewer.
_SHORT_PILOTS = 32


def ep_regime(seen: Observation) -> str:
    """``ep``, or ``ep_array`` where the antennas are many for the pilots' length."""
    antennas, length = seen.samples.shape[-2:]
    return "ep_array" if length <= _ARRAY_SYMBOLS * antennas else "ep"


def regime(network: Network, seen: Observation) -> str:
    """``gamp`` where that works, and otherwise `ep_regime`. It reads no tensor, and all ranks agree on it."""
    antennas, length = seen.samples.shape[-2:]
    # EP takes a quantiser's error for Gaussian noise, so behind one it serves only where GAMP would fail.
    cheap = antennas > 1 and length <= _SHORT_PILOTS and seen.lower is None
    return ep_regime(seen) if cheap or not network.white_pilots or ep_regime(seen) == "ep_array" else "gamp"


def steps_for(network: Network, seen: Observation, with_ep: bool) -> str:
    """`regime`, or ``mixed`` where GAMP should end with EP. Without EP it is always ``gamp``."""
    name = regime(network, seen) if with_ep else "gamp"
    return "mixed" if name == "gamp" and with_ep and cavity_pays(seen) else name


def second_try(network: Network, seen: Observation) -> str | None:
    """The untrained stack for a window that GAMP has not settled; None where EP ran in the first place."""
    return under_covariances(network, ep_regime(seen)) if regime(network, seen) == "gamp" else None


def under_covariances(network: Network, name: str) -> str:
    """The stack that takes the place of the regime ``name`` where the links have covariances."""
    return name if not network.directional else "beam_ep" if name.startswith("ep") else f"beam_{name}"
