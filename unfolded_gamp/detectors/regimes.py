"""Which linear step a network needs, judged before any detection. It reads no tensor, and all ranks agree on it.

GAMP is cheap, but holds only for long pilots with independent zero-mean symbols and for few antennas. Expectation
propagation (EP) holds for any network, but a step takes about L²·E operations a frame against GAMP's L·M·E. So `robust`
and `unfolded` take the first of these that applies:

1. EP, for pilots with a common mean, correlated symbols or reuse, and for orthogonal rows of up to 128 symbols.
   `layout.scaling.look_white` tells those.
2. EP, if L ≤ 4·M, or if M > 1 and L ≤ 32.
3. GAMP with EP at the end, if M > 1 and L ≤ 40·M.
4. GAMP.

With covariances, the same steps run in each of an AP's beams.
"""

from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

# Up to this many pilot symbols an antenna, GAMP fails, and so does EP unless it keeps measuring its variances.
_ARRAY_SYMBOLS = 4
# Up to this many, an EP step at the end, which costs about L/M iterations' worth of products, is worth its time.
_ENDING_SYMBOLS = 40
# Up to this length an EP step costs about two of GAMP's, and needs far fewer.
_SHORT_PILOTS = 32


def ending_pays(seen: Observation) -> bool:
    """With one antenna GAMP already reaches state evolution, and quantiser cells are not Gaussian."""
    antennas, length = seen.samples.shape[-2:]
    return antennas > 1 and length <= _ENDING_SYMBOLS * antennas and seen.lower is None


def ep_regime(seen: Observation) -> str:
    """``ep``, or ``ep_array`` where the antennas are many for the pilots' length."""
    antennas, length = seen.samples.shape[-2:]
    return "ep_array" if length <= _ARRAY_SYMBOLS * antennas else "ep"


def regime(network: Network, seen: Observation) -> str:
    """``gamp`` where that works, and otherwise `ep_regime`."""
    antennas, length = seen.samples.shape[-2:]
    # EP takes a quantiser's error for Gaussian noise, so behind one it serves only where GAMP would fail.
    cheap = antennas > 1 and length <= _SHORT_PILOTS and seen.lower is None
    gamp_fails = not network.white_pilots or ep_regime(seen) == "ep_array"
    return ep_regime(seen) if cheap or gamp_fails else "gamp"


def table_row(network: Network, seen: Observation, with_ep: bool = True, with_covariances: bool = True) -> str:
    """The network's row of `table`: its `regime`, or ``mixed`` where GAMP should end with EP."""
    name = regime(network, seen) if with_ep else "gamp"
    if name == "gamp" and with_ep and ending_pays(seen):
        name = "mixed"
    if network.directional and with_covariances:
        return "beam_ep" if name.startswith("ep") else f"beam_{name}"
    # What training finds on independent pilots misleads on others.
    return "ep_pilots" if name == "ep" and not network.white_pilots else name
