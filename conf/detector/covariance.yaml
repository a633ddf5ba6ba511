# Maximum likelihood on the sample covariance.
# null is the value in the comment.
name: covariance
iterations: null # 15 sweeps
tolerance: null # 0.02
learn_noise: null # has no effect
threshold: null # on gamma: 0.3 in detect; evaluate picks it on validation draws
