# @package _global_
# MSE and EDR by iteration against state evolution. Values are QF bits; null is no quantiser.
defaults:
  - override /scenario: paper

study:
  name: convergence
  kind: convergence
  x_label: Iteration
  values: [null, 8, 5]
  detectors: [analytic@50]
  quick_trials: 32
