# Algorithm 1 of the paper, exactly.
# null is the value in the comment.
name: analytic
iterations: null # 50
tolerance: null # 1e-9; 0 turns the stopping rule off
learn_noise: null # true
damping: null # 1, which is none
evidence_damping: null # 1, which is none
