# Stable with many antennas, and needs no training.
# null is the value in the comment.
name: robust
iterations: null # 100
tolerance: null # 2e-3, on the change in decisions
learn_noise: null # true: only where the residual contradicts the stated noise
cavity: null # true: one exact leave-one-out step at the end, with several antennas and short pilots
