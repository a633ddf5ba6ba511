import pytest
import torch
from conftest import tiny_case

from unfolded_gamp.gamp.steps.whitening import solve_lmmse
from unfolded_gamp.layout.block import mix_antennas, outer_products

pytestmark = pytest.mark.quick


def test_the_cross_antenna_term_equals_complex_arithmetic():
    generator = torch.Generator().manual_seed(0)
    vectors, samples = (torch.randn(1, 1, 1, 2, 3, n, generator=generator) for n in (9, 5))
    weights = torch.rand(9, generator=generator)
    v, s = torch.complex(*vectors[0, 0, 0]), torch.complex(*samples[0, 0, 0])
    found = mix_antennas(outer_products(vectors, weights), samples)
    torch.testing.assert_close(torch.complex(*found[0, 0, 0]), (v * weights) @ v.mH @ s)


def test_the_cavity_equals_leaving_each_link_out():
    _, network, draw = tiny_case(windows=1, frames=1, antennas=2, tiers=1)
    (block,), ((_, pilots, _),) = network.blocks, network.complex_pilots()
    variance = torch.rand(block.gains.shape, generator=torch.Generator().manual_seed(0)).double()
    residual = network.observe(draw.received).samples
    score, information, *_ = solve_lmmse(block, residual, variance, torch.full((1,) * 6, 0.3).double())
    scores = block.correlate(score)
    y, v = torch.complex(*residual[0, 0, 0]).T, variance.flatten()
    for link in (0, 11):
        others = torch.where(torch.arange(len(v)) == link, 0, v)
        whitened = torch.linalg.solve((pilots * others) @ pilots.mH + 0.3 * torch.eye(16), pilots[:, link])
        level = 1 / (pilots[:, link].conj() @ whitened).real
        q = information.flatten()[link]
        torch.testing.assert_close(1 / q - v[link], level)
        torch.testing.assert_close(torch.complex(*scores[0, 0, 0, :, :, link]) / q, level * whitened.conj() @ y)
