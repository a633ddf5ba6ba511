# The learned, unfolded group LASSO. It works only on the pilots that it was trained on.
# detect needs its checkpoint. Without one, evaluate trains it first.
# null is the value in the comment.
name: lista
iterations: null # the trained layers; 12 for new training
learn_noise: null # has no effect
