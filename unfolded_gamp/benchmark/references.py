"""What the detectors are timed against: the pilot products alone, and `reference.algorithm_1`."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_gamp.layout.network import Network
from unfolded_gamp.reference import AccessPoint, algorithm_1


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
    """`reference.algorithm_1` on a network."""

    def __init__(self, network: Network) -> None:
        self.network = network
        kind = network.dtype
        self.aps = [
            (users, pilots.to(kind.to_complex()), gains.to(kind)) for users, pilots, gains in network.complex_pilots()
        ]

    def __call__(self, received: Tensor, iterations: int) -> Tensor:
        """Posterior log-odds [B, T, N] from ``received`` [B, T, U, L, M]."""
        network, chain = self.network, self.network.chain
        signals = torch.complex(*network.observe(received).samples.unbind(3))
        aps = [
            AccessPoint(users, pilots, gains, received=signal, noise=chain.p_active.new_ones(()))
            for (users, pilots, gains), signal in zip(self.aps, signals, strict=True)
        ]
        return algorithm_1(aps, chain.p_active.expand(network.n_users), chain.p_stay, iterations)[0]
