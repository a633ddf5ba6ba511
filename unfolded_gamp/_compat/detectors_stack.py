"""``detectors.stack`` of 4249390."""

from unfolded_gamp._compat.detectors_layer_stack import LayerStack
from unfolded_gamp._compat.detectors_robust import WARM_UP, robust_controls
from unfolded_gamp.detectors.analytic import AnalyticDetector, CsMmvGampDetector
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.detectors.unfolded import UnfoldedDetector, untrained_detector
