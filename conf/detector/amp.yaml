# AMP with a group soft threshold, frame by frame. It needs no gains, but does need independent zero-mean pilots.
# null is the value in the comment.
name: amp
iterations: null # 200
tolerance: null # 1e-4, on the change in the residual
learn_noise: null # has no effect: the residual power is measured
soft_threshold: null # in units of the residual's level: 1.1 in detect; evaluate picks it on validation draws
damping: null # 0.7; 1 is none
