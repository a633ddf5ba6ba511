# @package _global_
# A grid of small networks: 72 points, and 14 more with hard pilots, large arrays and widely spread gains.
defaults:
  - override /scenario: small

study:
  name: stability
  kind: grid
  x_label: EDR
  detectors: [robust, analytic, covariance, unfolded]
  quick_trials: 14
  full_trials: 400
  values:
    antennas: [1, 2, 4, 8, 12, 16]
    pilots_per_user: [0.08, 0.15, 0.3, 0.5]
    p_active: [0.02, 0.1, 0.3]
  extra:
    binary M=1: {pilots: binary}
    binary M=4: {pilots: binary, antennas: 4, pilot_length: 30}
    correlated M=1: {pilots: correlated}
    correlated M=4: {pilots: correlated, antennas: 4, pilot_length: 30}
    reused M=1: {pilots: reused}
    reused M=4: {pilots: reused, antennas: 4}
    reused M=16: {pilots: reused, antennas: 16, pilot_length: 30}
    massive: {like: massive}
    massive M=64: {like: massive, antennas: 64, users_per_cell: 150, pilot_length: 10}
    urban: {like: urban}
    urban M=1: {like: urban, antennas: 1, pilot_length: 40}
    urban M=2: {like: urban, antennas: 2, pilot_length: 36}
    urban L=16: {like: urban, pilot_length: 16}
    urban M=16: {like: urban, antennas: 16, pilot_length: 12}
