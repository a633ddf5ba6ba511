"""Whether a detection that took the channels for constant shows that they drift. It costs about one iteration.

To first order, drift leaves t ⊙ a of a strong link in the residual, where t runs along the pilot a. Wrong gains, noise
and missed users have no reason to favour that direction, so the test is of its share in the residual, not of its power.
"""

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.hardware import standard_arithmetic
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.network import Network

# Large networks are sampled: APs with about this many symbols in all, and this many links of each in a frame.
_MOST_SYMBOLS, _MOST_LINKS = 10_000, 48
# -ln of the chance under constant channels. Frames that share their users make it up to 10 there.
_SIGNIFICANT = 14.0
# A share this little above its expected value is put down to the pilots' structure, however many links agree.
_LEAST_EXCESS = 1.05
# A common ramp is sought with this many of an AP's links and antennas. It must stand this many median deviations out.
_RAMP_LINKS, _RAMP_ANTENNAS, _RAMP_DEVIATIONS = 16, 2, 12.0
_FEWEST_SYMBOLS = 4


def screened_frames(n_aps: int) -> int:
    """How many frames to look at: 128 AP-frames show any drift that matters."""
    return min(max(128 // n_aps, 4), 16)


@torch.no_grad()
@standard_arithmetic()
def screen(network: Network, received: Tensor, detection: Detection, shared: bool = False) -> float | None:
    """None if the channels look constant, and otherwise roughly their common ramp, in cycles per pilot.

    Args:
        network: without a pilot correlation.
        received: [1, T, U, L, M], the frames of ``detection``.
        shared: every rank makes this call, and gets one answer for all their APs.
    """
    frames, length = received.shape[1], network.pilot_length
    if length < _FEWEST_SYMBOLS:
        return None
    stride, width = -(-network.n_aps * frames * length // _MOST_SYMBOLS), min(length // 2, _MOST_LINKS)
    samples, chosen = network.observe(received).samples, network.aps % stride == 0
    means = network.means(detection.estimates if detection.columns is None else detection.columns)
    table, spectrum = samples.new_zeros(network.n_aps, frames, width, 3), samples.new_zeros(2 * length)
    for block, mean in zip(network.blocks, means, strict=True):
        if (rows := chosen[block.rows]).any():
            shares = _shares(block, samples[block.rows], mean, min(width, max(block.counts)))
            table[network.aps[block.rows][rows], :, : shares.shape[2]] = shares[rows]
            spectrum += _ramp_spectrum(block, samples[block.rows])[rows].sum(0)
    if shared:
        table, spectrum = network.sum_over_ranks(table), network.sum_over_ranks(spectrum)
    # Beyond half a cycle, constant channels find the wrong users, and their residual says nothing.
    spectrum = spectrum - spectrum.median()
    if spectrum.max() > torch.maximum(2 * spectrum[0], _RAMP_DEVIATIONS * spectrum.abs().median()):
        return torch.fft.fftfreq(2 * length, 1 / length)[spectrum.argmax().item()].item()
    return 0.0 if _surprise(*table[table[..., 0] > 0].double().T) > _SIGNIFICANT else None


def _pilots(block: Block, links: Tensor) -> Tensor:
    """[G, T, links] to [G, T, links, L] complex."""
    rows = torch.arange(len(links), device=links.device)[:, None, None]
    return torch.complex(*block.pilots[rows, :, links].chunk(2, -1))


def _shares(block: Block, samples: Tensor, mean: Tensor, width: int) -> Tensor:
    """[G, T, width, 3]: each strong link's energy, and the residual's along t ⊙ a and along a control, over its mean.

    The control is t ⊙ a with alternating signs, which no slow drift reaches.
    """
    residual = torch.complex(*(samples - block.project(mean))[:, 0].unbind(2))
    energies, links = mean.square().sum((1, 3, 4)).topk(width)
    pilots, length = _pilots(block, links), block.pilot_length
    time = torch.linspace(-1, 1, length, dtype=energies.dtype, device=energies.device)
    shapes = torch.stack([torch.ones_like(time), time, time], 1)
    shapes[::2, 2] *= -1
    along = (pilots.conj() @ (residual.mT[..., None] * shapes[:, None]).flatten(-2)).unflatten(-1, (-1, 3))
    # Each direction's part along the pilot itself has been cancelled, and is taken out.
    powers = (pilots * pilots.conj()).real
    overlaps = powers @ shapes[:, 1:]
    norms = (powers @ shapes[:, 1:].square() - overlaps.square()).clamp(min=1e-6)
    found = torch.view_as_real(along[..., 1:] - overlaps[..., None, :] * along[..., :1]).square().sum((-3, -1)) / norms
    level = torch.view_as_real(residual).square().sum((2, 3, 4)) / (length - 1)
    return (torch.cat([energies[..., None], found], -1) / level[..., None, None]).nan_to_num(0, 0, 0)


def _ramp_spectrum(block: Block, samples: Tensor) -> Tensor:
    """[G, 2L]: for ramps half a cycle apart, the share that the best link explains of the first and the last frame."""
    pilots = _pilots(block, block.gains[:, 0, 0, 0].topk(min(_RAMP_LINKS, max(block.counts))).indices)
    signals = torch.complex(*samples[:, 0, :: max(samples.shape[2] - 1, 1), :, :_RAMP_ANTENNAS].unbind(2))
    matched = torch.fft.fft(pilots[..., None, :].conj() * signals[:, :, None], 2 * block.pilot_length)
    energy = (signals * signals.conj()).real.sum((2, 3))[..., None]
    return ((matched * matched.conj()).real.sum(3).amax(2) / energy).nan_to_num(0, 0, 0).sum(1)


def _surprise(strengths: Tensor, shares: Tensor, controls: Tensor) -> float:
    """Chernoff's exponent for the mean share of the strongest links, however many of them show it best."""
    if len(shares) < 2:
        return 0.0
    # Shares are about gamma distributed. The controls give the shape, which correlated antennas lower towards 1.
    expected, counts = controls.mean().clamp(min=1), torch.arange(1, len(shares) + 1, device=shares.device)
    shape = expected.square() / controls.var().clamp(min=1 / len(controls) ** 0.5)
    excess = (shares[strengths.argsort(descending=True)].cumsum(0) / (counts * expected * _LEAST_EXCESS)).clamp(min=1)
    return (counts * shape * (excess - 1 - excess.log())).max().item()
