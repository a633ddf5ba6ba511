# @package _global_
# EDR and NMSE against the unlabelled frames that a survey has seen, between the stated and the true statistics.
defaults:
  - override /scenario: antennas

scenario:
  users_per_cell: 360
  angular_spread_deg: 10.0
  gain_error_db: 3.0

study:
  name: survey
  kind: survey
  x_label: Frames surveyed
  values: [30, 60, 120, 240, 480]
  detectors: [robust]
  quick_trials: 16
  full_trials: 256
