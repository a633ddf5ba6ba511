# @package _global_
# EDR against the number of layers. unfolded is trained for each, unless a checkpoint is given;
# unfolded:untrained has the hand-set controls.
study:
  name: depth
  kind: depth
  values: [1, 2, 3, 5, 8]
  x_label: Layers
  detectors: [unfolded, "unfolded:untrained", damped, analytic]
  training_steps: 60
  as_given: true # size=quick does not shrink the scenario
  quick_trials: 32
  full_trials: 1000
