# @package _global_
# EDR against frequency offset and against delay spread: ignoring the drift, learning it, and knowing it.
defaults:
  - override /scenario: ofdm

scenario:
  delay_spread: 0.0
  timing_offset: 0.0

study:
  name: drift
  kind: sweep
  x_label: null # named after each parameter
  values:
    frequency_offset: [0.0, 0.03, 0.1, 0.3]
    delay_spread: [0.0, 0.03, 0.1, 0.3]
  detectors: [robust+drift_ignored, robust+drift_learned, robust+drift_known]
  quick_trials: 8
  full_trials: 1000
