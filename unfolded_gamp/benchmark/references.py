"""What the detectors are timed against: the pilot products alone, and a plain transcription."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_gamp.gamp.refinement import refine_activity, steady_prior
from unfolded_gamp.layout.network import Network


def product_layouts(network: Network, columns: int) -> dict[str, Callable[[], object]]:
    """Ways for `torch.matmul` to form A·X and Aᴴ·S at every AP, for ``columns`` frames times antennas."""
    stacked = [block.pilots for block in network.blocks]
    single = [
        block.pilots[row, :, :count].contiguous() for block in network.blocks for row, count in enumerate(block.counts)
    ]
    as_complex = [torch.complex(*pilots.chunk(2)) for pilots in single]

    def by_rows(matrices: list[Tensor], rows: int) -> Callable[[], object]:
        operands = [(a, a.new_ones(*a.shape[:-2], rows, a.shape[-1])) for a in matrices]
        return lambda: [((x @ a.mT) @ a).shape for a, x in operands]

    def by_columns(matrices: list[Tensor], count: int) -> Callable[[], object]:
        operands = [(a, a.new_ones(*a.shape[:-2], a.shape[-1], count)) for a in matrices]
        return lambda: [(a.mT @ (a @ x)).shape for a, x in operands]

    return {
        "real, by block, rows": by_rows(stacked, 2 * columns),
        "real, by block, columns": by_columns(stacked, 2 * columns),
        "real, by AP, rows": by_rows(single, 2 * columns),
        "real, by AP, columns": by_columns(single, 2 * columns),
        "complex, by AP, columns": by_columns(as_complex, columns),
    }


def own_products(network: Network, columns: int) -> Callable[[], object]:
    """The same two products as the detectors form them, which may be with oneDNN."""
    matrices = [block.matrices for block in network.blocks]
    operands = [(a, a.values.new_ones(len(a.values), 2 * columns, a.values.shape[2])) for a in matrices]
    return lambda: [a.times(a.times(x, transposed=True)).shape for a, x in operands]


class PlainAlgorithm:
    """Algorithm 1 as one would first write it in torch: complex tensors, line by line, AP by AP."""

    def __init__(self, network: Network) -> None:
        self.network, kind = network, network.dtype.to_complex()
        self.aps = [
            (users, pilots.to(kind), pilots.abs().square().to(network.dtype), gains.to(network.dtype))
            for users, pilots, gains in network.complex_pilots()
        ]

    def __call__(self, received: Tensor, iterations: int) -> Tensor:
        """Posterior log-odds [B, T, N] from ``received`` [B, T, U, L, M]."""
        network = self.network
        signals = torch.complex(*network.observe(received).samples.unbind(3))  # [U, B, T, M, L]
        _, windows, frames, antennas, _ = signals.shape
        prior, p_active = steady_prior(network.chain, windows, network.n_users), network.chain.p_active
        states = []
        for y, (users, _, _, gain) in zip(signals, self.aps, strict=True):
            x = y.new_zeros(windows, frames, antennas, len(users))
            x_var = (p_active.expand(network.n_users)[users] * gain).expand(x.shape)
            states.append((x, x_var, torch.zeros_like(x_var), torch.zeros_like(y), gain.new_ones(())))

        def posterior() -> Tensor:
            fused = prior.new_zeros(windows, frames, network.n_users)
            for (users, *_), state in zip(self.aps, states, strict=True):
                fused.index_add_(2, users, state[2].sum(2))
            return refine_activity(fused, network.chain, prior)

        for _ in range(iterations):
            llr = posterior()
            for ap, (y, (users, pilots, powers, gain)) in enumerate(zip(signals, self.aps, strict=True)):
                x, x_var, evidence, s, noise = states[ap]
                link_prior = llr[:, :, None, users] - evidence
                p_var = x_var @ powers.T
                p = x @ pilots.T - p_var * s
                z, z_var = (p_var * y + noise * p) / (p_var + noise), p_var * noise / (p_var + noise)
                s_var = 1 / (p_var + noise)
                s = (y - p) * s_var
                r_var = 1 / (s_var @ powers)
                r = x + r_var * (s @ pilots.conj())
                shrinkage = gain / (gain + r_var)
                evidence = r.abs().square() * shrinkage / r_var - torch.log1p(gain / r_var)
                active, slab = torch.sigmoid(link_prior + evidence), shrinkage * r
                x_var = active * ((1 - active) * slab.abs().square() + shrinkage * r_var)
                noise = ((y - z).abs().square() + z_var).mean((1, 3), keepdim=True)
                states[ap] = (active * slab, x_var, evidence, s, noise)
        return posterior()
