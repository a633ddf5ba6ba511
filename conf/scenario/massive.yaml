# Short pilots and many antennas: more users are active at an AP than a pilot has symbols.
defaults:
  - paper
  - _self_

name: massive
tiers: 2
users_per_cell: 300
pilot_length: 20
antennas: 16
