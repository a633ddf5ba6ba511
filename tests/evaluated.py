"""Quick evaluations, and simple detectors for them."""

from typing import ClassVar

import torch

import unfolded_gamp as ug

CELL = {"users_per_cell": 40, "pilot_length": 12, "antennas": 2, "snr_db": 0}


class Ridge(ug.Baseline):
    """Ridge regression. Of its candidates, only the second is near the right one."""

    candidates: ClassVar = {"ridge": (1e4, 1.0, 1e-6)}

    def __init__(self, iterations=1, ridge=None):
        super().__init__(iterations, ridge=ridge)

    def detect(self, problem):
        pilots = problem.pilots
        filters = torch.linalg.solve(pilots @ pilots.mH + self.ridge * torch.eye(len(pilots)), pilots).mH
        estimates = (filters @ problem.received).transpose(1, 2)
        powers = estimates.abs().square().mean(-1) / filters.abs().square().sum(1)[:, None]
        return (powers * (problem.gains > 0)).sum(-1).add(1e-9).log(), estimates


def sweep(detectors, values=(10, 14), parameter="pilot_length"):
    return ug.Study("sweep", "sweep", None, list(values), list(detectors), parameter=parameter, as_given=True)


def evaluate(scenario=None, detector="unfolded", **settings):
    """The results, and what was said."""
    said = []
    settings = {"state_evolution": False, "device": "cpu", "workers": 1, "detectors": {"ridge": Ridge}, **settings}
    results = ug.evaluate(scenario or ug.load_scenario("cell", **CELL), detector, say=said.append, **settings)
    return results, "\n".join(said)
