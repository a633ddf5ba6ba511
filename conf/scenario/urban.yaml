# Gains that spread as in a dense city: a user's best link is 10 to 60 dB above the noise, and its other links are
# mostly far weaker. The steep slope stands in for the buildings; it is a fit, not a propagation law.
defaults:
  - paper
  - _self_

name: urban
tiers: 2
users_per_cell: 93
pilot_length: 24
antennas: 4
r0_m: 100.0
min_distance_m: 80.0
coverage_radius: 6.0 # every AP covers every user
path_loss_1km_db: 219.0
path_loss_slope_db: 120.0
shadowing_db: 10.0
