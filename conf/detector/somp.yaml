# Simultaneous orthogonal matching pursuit under the ℓ₂ norm across antennas, frame by frame.
# null is the value in the comment.
name: somp
iterations: null # 1000, the most users that an AP selects; it never selects more than L
tolerance: null # 1e-12, on the change in the residual
learn_noise: null # has no effect
residual_level: null # it stops at this multiple of the noise: 1.15 in detect; evaluate picks it on validation draws
