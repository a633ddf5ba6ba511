"""Parts as a user would write them."""

import torch
from torch import nn

import unfolded_gamp as ug


class Gaussian(ug.Denoiser):
    def forward(self, r, tau, gain):
        shrinkage = gain / (gain + tau)
        evidence = shrinkage * r.abs().square().sum(-1) / tau - r.shape[-1] * (gain / tau).log1p()
        return evidence, shrinkage[..., None] * r, shrinkage * tau


class ScaledGain(Gaussian):
    def __init__(self, log_factor=-0.5):
        super().__init__()
        self.log_factor = nn.Parameter(torch.tensor(log_factor))

    def forward(self, r, tau, gain):
        return super().forward(r, tau, gain * self.log_factor.exp())


class Blanking(ug.OutputChannel):
    """A sample that lies far from its prediction is replaced by that."""

    def forward(self, received, predicted, variance):
        powers = (received - predicted).abs().square()
        usual = powers.flatten(-2).median(-1).values[..., None, None].maximum(variance / 10)
        hit = powers > 10 * usual
        return torch.where(hit, predicted, received), hit * variance


class Sticky(ug.TrafficModel):
    def start(self, users):
        return {"last": torch.zeros(len(users))}

    def remember(self, past, evidence):
        return {"last": (evidence + self.predict(past)).sigmoid()}

    def predict(self, past):
        return (0.03 + 0.8 * past.memory["last"]).logit()


class Cautious(ug.PooledGamp, nn.Module):
    def __init__(self):
        super().__init__()
        self.log_factor = nn.Parameter(torch.tensor(0.1))

    def extrinsic(self, block, seen, old, rule, controls):
        extrinsic, new = super().extrinsic(block, seen, old, rule, controls)
        return extrinsic._replace(variance=extrinsic.variance * self.log_factor.exp()), new
