# Vector AMP with side information from the previous frame.
# null is the value in the comment.
name: si_amp
iterations: null # 50
tolerance: null # 1e-9
learn_noise: null # has no effect: the residual power is measured
damping: null # 1 in detect; evaluate picks it on validation draws
onsager_damping: null # likewise; less than 1 lets it settle with few symbols for each antenna
