# @package _global_
# EDR and NMSE in each of ten frames, for windows of several sizes.
defaults:
  - override /scenario: paper

study:
  name: window_size
  kind: window
  x_label: Frame
  values: [1, 2, 3, 4, 5]
  detectors: [analytic, si_amp]
