"""A survey's expectation step: detect in a few frames, and sum each link's extrinsic estimates."""

import torch
from torch import Tensor

from unfolded_gamp.detectors.inference import infer
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.diagnostics.check import QUICK
from unfolded_gamp.gamp.messages import Extrinsic, State
from unfolded_gamp.gamp.refinement import chain_messages
from unfolded_gamp.layout.block import PART, Block
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.survey.result import Sums
from unfolded_gamp.system.arrays import outer

# A user is surely active in a frame above this probability.
_SURE = 0.9


class Expectation:
    """Turns pieces of a recording into `Sums`, with `robust` on the statistics that ``network`` has so far.

    Args:
        stated: [E], each link's stated gain, in the input's units.
    """

    def __init__(self, network: Network, stated: Tensor) -> None:
        self.network, self.stated = network, stated
        self.detector = RobustDetector(*QUICK)

    def sums(self, received: Tensor, activity: Tensor | None, channels: Tensor | None) -> Sums | None:
        """From [T, U, L, M] samples and, where known, [T, N] activity and [T, E, M] channels. None on divergence."""
        if activity is not None and channels is not None:
            return self._given(channels, activity)
        beliefs = infer(
            self.detector, self.network, received[None], activity=None if activity is None else activity[None]
        )
        network, state = beliefs.network, beliefs.state
        by_block = [
            _block_sums(block, extrinsic, block.gather(state.llr).sigmoid())
            for block, extrinsic in zip(network.blocks, beliefs.extrinsics, strict=True)
        ]
        weight, squared_weight, noise, moment = (network.by_column(each) for each in zip(*by_block, strict=True))
        if not (moment.isfinite().all() and state.llr.isfinite().all()):
            return None
        # A link is measured on its first shape, whose gain is the link's times that shape's share, at every delay.
        columns = network.columns
        if columns is None:
            links = torch.arange(network.n_links, device=network.device)
            share = self.stated.new_ones(())
        else:
            links = columns.links
            share = columns.shares[columns.orders] * columns.leading
        # From noise units to those of the stated gains.
        unit = (network.column_scale.double().square() / (self.stated[links] * share)).nan_to_num(0, 0)

        def by_link(values: Tensor) -> Tensor:
            return values.new_zeros(network.n_links, *values.shape[1:]).index_add_(0, links, values)

        transitions, sure_frames = _activity_sums(network, state, received.flatten(1).any(1).to(network.device))
        return Sums(
            weight=by_link(weight * (unit > 0)),
            squared_weight=by_link(squared_weight * (unit > 0)),
            noise=by_link(noise * unit),
            moment=by_link((moment * unit).permute(2, 0, 1)),
            transitions=transitions,
            sure_frames=sure_frames,
        )

    def _given(self, channels: Tensor, activity: Tensor) -> Sums:
        live = activity[:, self.network.link_users] & (self.stated > 0)
        vectors = torch.where(live[..., None], channels.to(torch.complex128) * self.stated.rsqrt()[:, None], 0)
        frames = live.sum(0).double()
        labels = torch.stack([~activity, activity], -1).double()
        moment = torch.einsum("tem,ten->emn", vectors, vectors.conj())
        transitions = torch.einsum("tna,tnb->nab", labels[:-1], labels[1:])
        return Sums(
            weight=frames,
            squared_weight=frames,
            noise=torch.zeros_like(frames),
            moment=moment,
            transitions=transitions,
            sure_frames=labels[..., 1].sum(0),
        )


def _block_sums(block: Block, extrinsic: Extrinsic, active: Tensor) -> tuple[Tensor, ...]:
    """The link fields of `Sums` in noise units, [G, ..., E], for one window.

    The detector's variances have no part across antennas, or across beams. S gets it from the links that are
    inactive in the same frame, which meet the same interference.
    """
    pseudo = torch.complex(*extrinsic.mean[:, 0].double().unbind(PART - 1)).mT  # [G, T, E, M]
    deviation = extrinsic.variance[:, 0, :, 0].double().sqrt().mT.expand_as(pseudo)
    active = active[:, 0, :, 0, 0].double()
    gains = block.gains.flatten(1)[:, None].double()
    idle = (1 - active) * (gains > 0)
    identity = torch.eye(pseudo.shape[-1], device=pseudo.device)
    whitened = pseudo / deviation * idle.sqrt()[..., None]
    correlation = (whitened.mT @ whitened.conj() + identity) / (idle.sum(-1) + 1)[..., None, None]
    noise = (deviation.square() * correlation.diagonal(dim1=-2, dim2=-1).real[:, :, None]).mean(-1)
    precision = ((gains + 1 + block.interference[..., 0, 0, 0]) / (gains + noise)).square()
    weight = active * precision * (extrinsic.antennas[:, 0, :, 0, 0] > 0)
    root = weight.sqrt()[..., None]
    moment = torch.einsum("gtem,gten->gemn", pseudo * root, pseudo.conj() * root)
    for spread, shared in zip((deviation * root).unbind(1), correlation.unbind(1), strict=True):
        moment -= outer(spread) * shared[:, None]
    if block.beams is not None:
        basis = torch.complex(*block.beams.basis[:, 0, :, :, : len(identity)].double().chunk(2, -2))
        moment = basis @ moment @ basis.mH
    return weight.sum(1), (weight * precision).sum(1), (weight * noise).sum(1), moment.permute(0, 2, 3, 1)


def _activity_sums(network: Network, state: State, present: Tensor) -> tuple[Tensor, Tensor]:
    """The user fields of `Sums`. Frames that are not ``present``, [T], are missing data."""
    chain, evidence = network.chain, network.by_user(state.evidence)
    active = network.by_user(state.llr)[0].double().sigmoid()
    _, backward = chain_messages(evidence, chain, state.prior)
    ahead = (evidence + backward)[0, 1:].double()
    # Pr(active now | the frame before, all frames), after an inactive and after an active frame.
    follows = torch.stack([(rate.logit(1e-6) + ahead).sigmoid() for rate in (chain.p_start, chain.p_stay)], -1)
    before = torch.stack([1 - active, active], -1)[:-1] * (present[:-1] & present[1:])[:, None, None]
    transitions = torch.stack([before * (1 - follows), before * follows], -1).sum(0)
    return transitions, (active[present] > _SURE).sum(0).double()
