# @package _global_
# EDR and NMSE against the probability of becoming active, at a fixed p_stay.
defaults:
  - override /scenario: paper

study:
  name: alpha
  kind: sweep
  parameter: p_start
  x_label: null # named after the parameter
  values: [0.005, 0.01, 0.02, 0.03, 0.04]
  detectors: [analytic, cs_mmv_gamp, si_amp, vamp]
