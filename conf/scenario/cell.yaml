# One AP, whose users all have the same gain: a set-up that N, L, M and an SNR describe.
defaults:
  - paper
  - _self_

name: cell
equal_gains: true
tiers: 1
users_per_cell: 300 # N
pilot_length: 30 # L
antennas: 8 # M
snr_db: -5.0
