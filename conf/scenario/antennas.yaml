defaults:
  - paper
  - _self_

name: antennas
tiers: 2
users_per_cell: 400
pilot_length: 60
antennas: 4
