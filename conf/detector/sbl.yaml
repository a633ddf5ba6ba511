# Sparse Bayesian learning for several measurement vectors with MacKay's update, frame by frame.
# It is made for small cells: on scenario=paper a frame takes most of a minute.
# null is the value in the comment.
name: sbl
iterations: null # 100
tolerance: null # 1e-4, on the change in gamma
learn_noise: null # has no effect
noise_scale: null # the noise that it learns under, over the stated one: 2 in detect; evaluate picks it on validation draws
