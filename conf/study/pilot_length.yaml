# @package _global_
# EDR and NMSE against L. The quick size scales these values with the users; your own are run as given.
defaults:
  - override /scenario: paper

study:
  name: pilot_length
  kind: sweep
  parameter: pilot_length
  x_label: null # named after the parameter
  values: [200, 300, 400, 500, 600, 700]
  detectors: [analytic, cs_mmv_gamp, si_amp, vamp]
