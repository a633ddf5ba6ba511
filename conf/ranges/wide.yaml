# As general, with shorter pilots too, and with a third of the deployments' gains spread as in a city.
antennas: [1, 16]
users_per_cell: [90, 300]
pilots_per_user: [0.08, 0.5] # L / users_per_cell
p_active: [0.02, 0.3]
scenarios: [antennas, antennas, urban]
