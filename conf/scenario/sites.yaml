defaults:
  - paper
  - _self_

name: sites
sites: ???
users_per_cell: 200
pilot_length: 60
coverage: strongest
