# @package _global_
# EDR and NMSE against p_stay, at a fixed p_active.
defaults:
  - override /scenario: paper

study:
  name: beta
  kind: sweep
  parameter: p_stay
  x_label: null # named after the parameter
  values: [0.1, 0.3, 0.5, 0.7, 0.9]
  detectors: [analytic, cs_mmv_gamp, si_amp, vamp]
