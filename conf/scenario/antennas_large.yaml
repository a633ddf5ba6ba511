defaults:
  - paper
  - _self_

name: antennas_large
tiers: 2
pilot_length: 150
antennas: 4
