defaults:
  - paper
  - _self_

name: small
tiers: 2
users_per_cell: 200
pilot_length: 60
