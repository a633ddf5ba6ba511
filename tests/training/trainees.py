"""Small parts of every kind that a user might train, and a quick run."""

from unittest.mock import patch

import torch
from torch import nn

import unfolded_gamp as ug
from unfolded_gamp.receiver.calibration import ValidationSet

CELL = {"name": "cell", "users_per_cell": 40, "pilot_length": 12, "antennas": 2, "snr_db": 0.0}


class Mlp(ug.Denoiser):
    """It starts from random weights, and knows nothing of the Gaussian prior but that its mean is a multiple of r."""

    def __init__(self, hidden=8, noisy=False):
        super().__init__()
        middle = [nn.BatchNorm1d(hidden), nn.Dropout(0.2)] if noisy else []
        self.net = nn.Sequential(nn.Linear(2, hidden), *middle, nn.SiLU(), nn.Linear(hidden, 3))

    def forward(self, r, tau, gain):
        inputs = torch.stack([(r.abs().square().mean(-1) / tau).log1p(), (gain / tau).log1p()], -1)
        evidence, shrink, spread = self.net(inputs.flatten(0, -2)).unflatten(0, tau.shape).unbind(-1)
        return 4 * evidence, shrink.sigmoid()[..., None] * r, spread.sigmoid() * tau


class Scaled(ug.IsotropicPrior, nn.Module):
    def __init__(self):
        nn.Module.__init__(self)
        self.level = nn.Parameter(0.1 * torch.randn(()))

    def likelihood(self, block, extrinsic, scale):
        gains = block.gains * self.level.exp()
        return ug.gaussian_slab(extrinsic.mean, extrinsic.variance, gains, extrinsic.antennas, scale)


class Turned(ug.OutputChannel):
    def __init__(self):
        super().__init__()
        self.mix = nn.Parameter(torch.eye(2) + 0.1 * torch.randn(2, 2, dtype=torch.complex64))

    def forward(self, received, predicted, variance):
        return received @ self.mix


class Widened(ug.PooledGamp, nn.Module):
    def __init__(self):
        nn.Module.__init__(self)
        self.width = nn.Parameter(0.1 * torch.randn(1))

    def extrinsic(self, block, seen, old, rule, controls):
        extrinsic, messages = super().extrinsic(block, seen, old, rule, controls)
        return extrinsic._replace(variance=extrinsic.variance * self.width.exp()), messages


class Matched(ug.PlainDetector):
    def __init__(self, estimates=False):
        super().__init__()
        self.estimates = estimates
        self.line = nn.Linear(1, 1)
        self.shrink = nn.Parameter(torch.tensor(0.9))

    def detect(self, problem):
        x = torch.einsum("ln,tulm->tnum", problem.pilots.conj(), problem.received)
        scores = self.line(x.abs().square().mean((2, 3)).log()[..., None])[..., 0] * self.shrink
        return (scores, self.shrink * x) if self.estimates else scores


class Lags(ug.TrafficModel):
    """With a weight for each of the ``users``."""

    def __init__(self, users=40, lags=12):
        super().__init__()
        self.line, self.own = nn.Linear(lags, 1), nn.Parameter(torch.zeros(users))

    def start(self, users):
        return {"seen": self.own.new_zeros(len(users), self.line.in_features)}

    def predict(self, past):
        return self.line(past.memory["seen"])[:, 0] + self.own

    def remember(self, past, evidence):
        return {"seen": torch.cat([(evidence[:, None] - 2).sigmoid(), past.memory["seen"][:, :-1]], 1)}


def with_step(step, depth=0):
    return ug.LayeredDetector(ug.Recipe("mine", (step,), ug.IsotropicPrior(), depth=depth), iterations=2)


def train_briefly(folder, scenario, steps, validate_every, training=(), trainer=(), **options):
    """The result, and what the run said."""
    said, validation = [], {"validation_deployments": 1, "validation_windows": 2, "validate_every": validate_every}
    result = ug.train(
        scenario,
        device="cpu",
        output_dir=folder,
        training=validation | dict(training),
        trainer={"max_steps": steps, "logger": False, "enable_progress_bar": False, **dict(trainer)},
        say=said.append,
        **options,
    )
    return result, "\n".join(said)


# Tuning the baseline `damped` takes longer than these runs.
@patch.object(ValidationSet, "best_damping", lambda *_: {})
def train(folder, scenario=CELL, steps=3, training=(), trainer=(), **options):
    return train_briefly(folder, scenario, steps, validate_every=2, training=training, trainer=trainer, **options)


def weights_in(path):
    """All that a checkpoint's detector holds, with its traffic model's."""
    detector = ug.make_detector("unfolded", path)
    activity = detector.model.activity.state_dict() if hasattr(detector, "model") else {}
    return {**detector.state_dict(), **activity}
