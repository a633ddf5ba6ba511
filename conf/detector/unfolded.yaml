# Trained layers; see the checkpoint setting.
# null is the value in the comment.
name: unfolded
iterations: null # the checkpoint's depth; 10 for new training
tolerance: null # 0
learn_noise: null # the checkpoint's; for new training, true only in the paper form
form: null # pooled or paper, for new training; pooled
cavity: null # the checkpoint's; for new training, the pooled form ends with the leave-one-out step
