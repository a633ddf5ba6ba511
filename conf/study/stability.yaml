# @package _global_
# A grid of small networks: 72 points.
defaults:
  - override /scenario: small

study:
  name: stability
  kind: grid
  x_label: EDR
  detectors: [analytic, robust]
  quick_trials: 14
  full_trials: 400
  values:
    antennas: [1, 2, 4, 8, 12, 16]
    pilots_per_user: [0.08, 0.15, 0.3, 0.5]
    p_active: [0.02, 0.1, 0.3]
