# @package _global_
# QF against DF with 2 antennas.
defaults:
  - override /scenario: fronthaul

study:
  name: fronthaul_m2
  kind: fronthaul
  x_label: Fronthaul capacity $B$ (bits per AP and frame; labels are bits per value)
  detectors: [analytic]
  quick_trials: 8
  values: # bits for each scheme
    ideal: [null]
    qf: [1, 3, 5, 7, 10, 13]
    df: [1, 2, 3, 5, 7]
    qf_transform: []
    df_evidence: []
