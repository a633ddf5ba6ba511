defaults:
  - paper
  - _self_

name: sites
sites: null # required: scenario.sites=FILE
users_per_cell: 200
pilot_length: 60
coverage: strongest
