# A pilot over 48 subcarriers 60 kHz apart, so 2.88 MHz wide. A cycle per pilot is 347 ns.
defaults:
  - paper
  - _self_

name: ofdm
tiers: 2
users_per_cell: 200
pilot_length: 48
antennas: 4
delay_spread: 0.0864 # 30 ns
timing_offset: 0.0576 # within ±20 ns
