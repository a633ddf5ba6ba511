defaults:
  - paper
  - _self_

name: fronthaul
users_per_cell: 500
pilot_length: 350
antennas: 2
p_active: 0.3
coverage: adjacent
