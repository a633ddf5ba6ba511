# @package _global_
# A grid of small networks: 72 points, 14 with hard pilots, large arrays and widely spread gains, and 15 with loads up to
# the threshold, high SNR, equal gains and orthogonal rows.
defaults:
  - override /scenario: small

study:
  name: stability
  kind: grid
  x_label: EDR
  detectors: [robust, analytic, covariance, unfolded, robust+streamed, unfolded+streamed]
  quick_trials: 2 # streams make a trial 24 frames, or `frames`
  full_trials: 50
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
    cell M=1 L=84: {like: cell, users_per_cell: 400, p_active: 0.1, p_stay: 0.9, antennas: 1, pilot_length: 84, snr_db: 20}
    cell M=1 L=70: {like: cell, users_per_cell: 400, p_active: 0.1, p_stay: 0.9, antennas: 1, pilot_length: 70, snr_db: 20}
    cell M=1 L=62: {like: cell, users_per_cell: 400, p_active: 0.1, p_stay: 0.9, antennas: 1, pilot_length: 62, snr_db: 20}
    cell M=2 L=64: {like: cell, users_per_cell: 400, p_active: 0.1, p_stay: 0.9, antennas: 2, pilot_length: 64, snr_db: 20}
    cell M=2 L=54: {like: cell, users_per_cell: 400, p_active: 0.1, p_stay: 0.9, antennas: 2, pilot_length: 54, snr_db: 20}
    cell M=2 L=48: {like: cell, users_per_cell: 400, p_active: 0.1, p_stay: 0.9, antennas: 2, pilot_length: 48, snr_db: 20}
    cell M=1 0 dB: {like: cell, users_per_cell: 400, p_active: 0.1, p_stay: 0.9, antennas: 1, pilot_length: 72, snr_db: 0}
    cell M=2 -8 dB: {like: cell, users_per_cell: 400, p_active: 0.1, p_stay: 0.1, antennas: 2, pilot_length: 88, snr_db: -8}
    high SNR M=1: {tiers: 1, users_per_cell: 400, pilot_length: 58, snr_db: 25}
    high SNR M=2: {tiers: 1, users_per_cell: 400, antennas: 2, pilot_length: 48, snr_db: 25}
    high SNR 7 cells: {users_per_cell: 80, p_active: 0.2, coverage_radius: 6.0, pilot_length: 56, snr_db: 25}
    dft M=1: {like: cell, users_per_cell: 400, p_active: 0.1, p_stay: 0.9, antennas: 1, pilot_length: 66, snr_db: 10, pilots: dft}
    dft M=10: {like: cell, users_per_cell: 400, p_active: 0.1, p_stay: 0.1, antennas: 10, pilot_length: 45, snr_db: 0, pilots: dft}
    hadamard M=2: {like: cell, users_per_cell: 512, p_active: 0.1, p_stay: 0.9, antennas: 2, pilot_length: 64, snr_db: 10, pilots: hadamard}
    hadamard M=8: {like: cell, users_per_cell: 256, p_active: 0.12, p_stay: 0.5, antennas: 8, pilot_length: 36, snr_db: 5, pilots: hadamard}
