# @package _global_
# EDR and NMSE against D_max.
defaults:
  - override /scenario: paper

study:
  name: detection_distance
  kind: sweep
  parameter: coverage_radius
  x_label: null # named after the parameter
  values: [1.2, 1.5, 2.0, 2.5, 3.0, 4.0]
  detectors: [analytic]
