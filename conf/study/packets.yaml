# @package _global_
# Packets lost against SNR: decoded jointly, by LMMSE after the detection, and with the true activity and channels.
defaults:
  - override /scenario: cell

scenario:
  users_per_cell: 280
  pilot_length: 34
  antennas: 2
  p_active: 0.05
  p_stay: ${.p_active}
  data_symbols: 8
  spreading_length: 22

study:
  name: packets
  kind: sweep
  parameter: snr_db
  x_label: null # named after the parameter
  values: [-9, -6, -3, 0, 3, 6]
  detectors: [unfolded, unfolded+linear, oracle]
  as_given: true # size=quick does not shrink the scenario
  quick_trials: 128
  full_trials: 4000
