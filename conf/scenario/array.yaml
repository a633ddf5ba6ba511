defaults:
  - paper
  - _self_

name: array
tiers: 2
pilot_length: 100
antennas: 8
