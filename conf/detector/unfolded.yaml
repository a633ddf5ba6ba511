# Trained layers; see the checkpoint setting.
# null is the value in the comment.
name: unfolded
iterations: null # the trained layers, and more until a window has settled; a number is a fixed depth, which a
# checkpoint that was trained with one keeps
tolerance: null # 0
learn_noise: null # the checkpoint's; true for new training
form: null # pooled or paper, for new training; pooled
cavity: null # the checkpoint's; for new training true, which allows EP layers; false has none
precision: null # auto: bfloat16 pilot products where the device has them; or bfloat16, or full
