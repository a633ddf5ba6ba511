# The group LASSO by accelerated proximal gradient, frame by frame.
# null is the value in the comment.
name: group_lasso
iterations: null # 1000
tolerance: null # 1e-6
learn_noise: null # has no effect
penalty: null # in units of a pilot's correlation with the noise: 1.4 in detect; evaluate picks it on validation draws
