# @package _global_
# EDR and NMSE against L. The quick size scales the values with the users.
defaults:
  - override /scenario: paper

study:
  name: pilot_length
  kind: sweep
  parameter: pilot_length
  x_label: Pilot length $L$
  values: [200, 300, 400, 500, 600, 700]
  detectors: [analytic, cs_mmv_gamp, si_amp, vamp]
