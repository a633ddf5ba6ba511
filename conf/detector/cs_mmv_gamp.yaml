# Algorithm 1 with p_stay = p_active.
# null is the value in the comment.
name: cs_mmv_gamp
iterations: null # 50
tolerance: null # 1e-9
learn_noise: null # true
damping: null # 1, which is none
evidence_damping: null # 1, which is none
