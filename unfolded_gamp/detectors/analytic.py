"""Algorithm 1, and its memoryless special case."""

from dataclasses import replace
from typing import Any

from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.table import TABLE
from unfolded_gamp.errors import require
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.layout.network import Network


class AnalyticDetector(LayeredDetector):
    """Algorithm 1 of the paper, DCS-MMV-GAMP.

    Args:
        iterations: I_max.
        tolerance: ε of the stopping rule; 0 turns it off.
        learn_noise: Line 19.
        damping, evidence_damping: constant values of those `Controls`. The paper has none, which is 1.
    """

    name, form_name, models_drift = "analytic", "paper", False

    takes_traffic = False

    def __init__(
        self,
        iterations: int = 50,
        tolerance: float = 1e-9,
        learn_noise: bool = True,
        damping: float = 1.0,
        evidence_damping: float = 1.0,
    ) -> None:
        self.dampings = {"damping": float(damping), "evidence_damping": float(evidence_damping)}
        for name, value in self.dampings.items():
            require(0 < value <= 1, f"detector.{name} must lie in (0, 1], got {value}")
        recipe = replace(TABLE["analytic"]["gamp"], schedule={0: Controls(**self.dampings)})
        super().__init__(recipe, iterations, tolerance, learn_noise)

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), **self.dampings}


class CsMmvGampDetector(AnalyticDetector):
    """CS-MMV-GAMP (Remark 1 of the paper): Algorithm 1 with p_stay = p_active."""

    name = "cs_mmv_gamp"

    def adapt(self, network: Network) -> Network:
        network = super().adapt(network)
        return replace(network, chain=network.chain.memoryless())
