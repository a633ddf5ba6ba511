# Each training deployment draws these log-uniformly between the two bounds.
antennas: [1, 16]
users_per_cell: [150, 500]
pilots_per_user: [0.08, 0.5] # L / users_per_cell
p_active: [0.02, 0.3]
