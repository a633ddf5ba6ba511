# @package _global_
# Each detector where the model that it assumes is wrong.
defaults:
  - override /scenario: antennas

study:
  name: mismatch
  kind: mismatch
  x_label: Departure from the model
  detectors: [analytic, robust, unfolded, cs_mmv_gamp, si_amp, vamp, covariance]
  quick_trials: 4
  full_trials: 1000
  values:
    none: {}
    shadowing: {shadowing_db: 8.0}
    gain_error: {gain_error_db: 3.0}
    correlated: {antenna_correlation: 0.9}
    rician: {rician_k: 10.0}
    fixed_bursts: {bursts: fixed}
    qpsk: {pilots: qpsk}
    zadoff_chu: {pilots: zadoff_chu}
    scattering: {angular_spread_deg: 10.0}
    scattering_known: {angular_spread_deg: 10.0, known_covariances: true}
    slow: {channel_memory: 0.9}
    static: {channel_memory: 1.0}
    fixed_but_phase: {channel_memory: 1.0, random_phase: true}
    frequency_offset: {frequency_offset: 0.05}
    delay_spread: {delay_spread: 0.05}
    late_devices: {max_delay: 1}
  extra: # checkpoints retrained for a departure; `make mismatch` trains them
    shadowing: null
    gain_error: null
    correlated: null
    rician: null
    fixed_bursts: null
    qpsk: null
    zadoff_chu: null
