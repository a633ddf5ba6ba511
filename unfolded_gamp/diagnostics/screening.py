"""Whether a detection that took the channels for constant shows that they drift. It costs less than an iteration.

To first order, drift leaves t ⊙ a of a strong link uncancelled, where t runs along the pilot a. Wrong gains, noise and
missed users have no reason to favour that direction, so the test is of its share in the residual, not of its power.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.diagnostics.ramps import ap_stride, find_ramps, found_range, powers
from unfolded_gamp.hardware import standard_arithmetic
from unfolded_gamp.layout.network import Network

# Large networks are sampled: the APs of `ap_stride`, and this many links of each in a frame.
_MOST_LINKS = 48
# The parts of those links that are cancelled, in turn. Further down, false alarms may have cancelled the drift itself.
_CUTS = (1, 1 / 2, 1 / 4, 1 / 8)
# -ln of the chance under constant channels: enough for a warning, and enough to try learning, which has its own test.
_CERTAIN, _SUSPICIOUS = 15.0, 9.0
# A user who stays active repeats the same accidents, so counts only this often.
_MOST_REPEATS = 4
# A share this little above its expected value is put down to the pilots' structure, however many links agree.
_LEAST_EXCESS = 1.05
# A common ramp is sought with this many of an AP's links and antennas. It must stand this many median deviations out.
_RAMP_LINKS, _RAMP_ANTENNAS = 16, 2
_RAMP_DEVIATIONS = 12.0


def screened_frames(n_aps: int) -> int:
    """How many frames to look at: 128 AP-frames show any drift that matters."""
    return min(max(128 // n_aps, 4), 32)


@torch.no_grad()
@standard_arithmetic()
def screen(network: Network, received: Tensor, detection: Detection, to_learn: bool = False) -> float | None:
    """None if the channels look constant, and otherwise roughly their common ramp, in cycles per pilot.

    Args:
        network: without a pilot correlation.
        received: [1, T, U, L, M], the frames of ``detection``.
        to_learn: a suspicion is enough. Every rank must then make this call, and gets one answer for all their APs.
    """
    frames, length = received.shape[1], network.pilot_length
    if length < 4:
        return None
    ramps = find_ramps(network, received, together=to_learn)
    if len(ramps):
        middle, _ = found_range(ramps)
        return middle
    stride = ap_stride(network.n_aps, frames, length)
    width = min(length // 2, _MOST_LINKS)
    estimates = (detection.estimates if detection.columns is None else detection.columns)[0]
    energies = torch.view_as_real(estimates / network.column_scale[:, None]).square().sum((2, 3)).nan_to_num(0, 0)
    block_strengths, block_users, block_pilots = [], [], []
    for block, by_link in zip(network.blocks, network.by_block(energies.to(network.dtype)), strict=True):
        # Where an AP has too few links, its first one fills the list, with no energy.
        strengths, links = pad(by_link, (0, width)).topk(width)
        likely = pad(block.gains[:, 0, 0, 0], (0, _RAMP_LINKS)).topk(_RAMP_LINKS).indices.expand(-1, frames, -1)
        links = torch.cat([likely, links], 2)
        rows = (network.aps[block.rows] % stride == 0).nonzero()[..., None]
        links = torch.where(links < by_link.shape[2], links, 0)[rows.flatten()]
        block_strengths.append(strengths[rows.flatten()])
        block_users.append(block.users[rows, links])
        block_pilots.append(block.pilots[rows, :, links])
    strengths, users = torch.cat(block_strengths), torch.cat(block_users)
    pilots = torch.complex(*torch.cat(block_pilots).chunk(2, -1))
    chosen = network.aps % stride == 0
    samples = torch.complex(*network.observe(received).samples[chosen, 0].unbind(2))
    table = strengths.new_zeros(network.n_aps, frames, width, len(_CUTS), 4)
    table[network.aps[chosen], ..., :3] = _shares(samples, pilots[:, :, _RAMP_LINKS:], strengths)
    table[network.aps[chosen], ..., 3] = users[:, :, _RAMP_LINKS:, None].to(table.dtype)
    # The links of most gain, and the strongest that was detected, whose pilot may be another's with a ramp.
    ends = slice(0, None, max((frames - 1) // 2, 1))
    spectrum = _ramp_spectrum(samples[:, ends, :_RAMP_ANTENNAS], pilots[:, ends, : _RAMP_LINKS + 1])
    if to_learn:
        table, spectrum = network.sum_over_ranks(table), network.sum_over_ranks(spectrum)
    # Beyond half a cycle, constant channels find the wrong users, and their residual says nothing.
    spectrum = spectrum - spectrum.median()
    if spectrum.max() > torch.maximum(2 * spectrum[0], _RAMP_DEVIATIONS * spectrum.abs().median()):
        return torch.fft.fftfreq(2 * length, 1 / length)[int(spectrum.argmax())].item()
    surprise = _surprise(table.flatten(0, 2).transpose(0, 1).contiguous())
    return 0.0 if surprise > (_SUSPICIOUS if to_learn else _CERTAIN) else None


def _shares(samples: Tensor, pilots: Tensor, energies: Tensor) -> Tensor:
    """From [U, T, M, L], and links by falling energy, [U, T, K, L] and [U, T, K], to [U, T, K, cuts, 3].

    After a cut's links are projected out: each one's energy, and the residual's along t ⊙ a and along a control, all
    over the residual's mean. The control is t ⊙ a with alternating signs, which no slow drift reaches.
    """
    width, length = pilots.shape[2:]
    counts = energies.new_tensor([max(round(cut * width), 1) for cut in _CUTS])
    inside = (torch.arange(width, device=counts.device) < counts[:, None]).to(counts.dtype)
    basis = torch.linalg.qr(pilots.mT).Q
    fitted = ((samples @ basis.conj())[:, :, None] * inside[:, None]).flatten(2, 3) @ basis.mT
    residuals = samples[:, :, None] - fitted.unflatten(2, (len(_CUTS), -1))
    time = torch.linspace(-1, 1, length, dtype=counts.dtype, device=counts.device).repeat(2, 1)
    time[1, ::2] *= -1
    directions = (pilots.conj()[:, :, :, None] * time).flatten(2, 3)
    norms = powers(directions).sum(-1, keepdim=True) - powers(directions @ basis) @ inside.T
    along = powers(directions @ residuals.flatten(2, 3).mT).unflatten(-1, (len(_CUTS), -1)).sum(-1)
    found = (along / norms.clamp(min=1e-4)).unflatten(2, (width, 2)).mT
    levels = powers(residuals).sum((3, 4)) / (length - counts)
    table = torch.cat([(energies[..., None] * inside.T)[..., None], found], -1)
    return (table / levels[:, :, None, :, None]).nan_to_num(0, 0, 0)


def _ramp_spectrum(samples: Tensor, pilots: Tensor) -> Tensor:
    """[2L]: for ramps half a cycle apart, the share of each frame's energy that the best link explains, summed."""
    if not len(samples):
        return samples.real.new_zeros(2 * samples.shape[-1])
    matched = powers(torch.fft.fft(pilots[..., None, :].conj() * samples[:, :, None], 2 * samples.shape[-1]))
    return (matched.sum(3).amax(2) / powers(samples).sum((2, 3))[..., None]).nan_to_num(0, 0, 0).sum((0, 1))


def _surprise(table: Tensor) -> float:
    """Chernoff's exponent for the mean share of the strongest links, at the cut and the count that show it best.

    ``table`` is [cuts, links, 4], with `_shares` and the user.
    """
    table = table.cpu()  # in deterministic mode, CUDA may refuse a cumulative sum
    strongest_first = table[..., :1].argsort(1, descending=True)
    strengths, shares, controls, users = table.take_along_dim(strongest_first, 1).unbind(2)
    users, places = users.sort(stable=True)
    repeats = torch.arange(users.shape[1], device=users.device) - torch.searchsorted(users, users)
    valid = strengths > 0
    counted = valid & torch.empty_like(valid).scatter_(1, places, repeats < _MOST_REPEATS)
    counts = counted.cumsum(1).clamp(min=1)
    total = valid.sum(1, keepdim=True).clamp(min=1)
    # Shares are about gamma distributed. The controls give the shape, which correlated antennas lower towards 1.
    mean = (controls * valid).sum(1, keepdim=True) / total
    variance = torch.maximum(((controls - mean) * valid).square().sum(1, keepdim=True) / total, total.rsqrt())
    # Clipping distorts the strongest links along every direction, so their own controls count too.
    expected = torch.maximum((controls * counted).cumsum(1), counts * mean.clamp(min=1) * _LEAST_EXCESS)
    excess = ((shares * counted).cumsum(1) / expected).clamp(min=1)
    return (counts * mean.clamp(min=1).square() / variance * (excess - 1 - excess.log())).max().item()
