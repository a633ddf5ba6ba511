# Vector AMP, frame by frame. With few symbols for each antenna it diverges as published, as at L = 20, M = 32, 10 dB and
# p_active 0.05. Damping its estimates does not help there, but damping its Onsager matrix does.
# null is the value in the comment.
name: vamp
iterations: null # 50
tolerance: null # 1e-9
learn_noise: null # has no effect: the residual power is measured
damping: null # 1 in detect; evaluate picks it on validation draws
onsager_damping: null # likewise; less than 1 lets it settle with few symbols for each antenna
