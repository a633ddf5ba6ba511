# @package _global_
# Misses against L at one false alarm rate, beside the field's baselines. Frames are independent, as those assume.
defaults:
  - override /scenario: cell

scenario:
  users_per_cell: 100
  p_stay: ${.p_active}
  pilot_seed: 0 # lista is tied to its pilots, so all deployments share them

false_alarm: 0.001
trials_per_deployment: 100

study:
  name: baselines
  kind: sweep
  parameter: pilot_length
  x_label: null # named after the parameter
  values: [16, 20, 24, 28, 32]
  detectors: [unfolded, covariance, sbl, vamp, amp, lista, group_lasso, somp, oracle]
  as_given: true # size=quick does not shrink the scenario
  quick_trials: 1600
  full_trials: 16000
