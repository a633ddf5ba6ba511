# @package _global_
# EDR, misses, false alarms and NMSE against any setting of the scenario.
# Every study refuses a scenario. value for the key that it sweeps, though a scenario's file may hold one. A size only gets
# a warning, as it still keeps the study from shrinking. Sizes that you set are never shrunk.
study:
  name: sweep
  kind: sweep
  parameter: snr_db
  values: [-15, -10, -5, 0]
  x_label: null # named after the parameter
  detectors: [unfolded, damped, analytic, covariance]
  as_given: true # size=quick does not shrink the scenario
  quick_trials: 32
  full_trials: 1000
