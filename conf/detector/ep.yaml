# Expectation propagation until it settles: the accuracy reference, for any pilots and arrays.
# null is the value in the comment.
name: ep
iterations: null # 60 at most; when streaming, a number is each step's exact count
tolerance: null # 2e-3, on the change in decisions
learn_noise: null # true: only where the residual contradicts the stated noise
