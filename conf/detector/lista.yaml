# The learned, unfolded group LASSO. It works only on the pilots that it was trained on.
# detect needs its checkpoint. Without one, evaluate trains one for each point and keeps it in trained/, which shards
# should share. Training learns its steps, thresholds, momenta and weight matrix. Its pilots are those of input or of a
# file, or else the family's with pilot_seed=0.
# null is the value in the comment.
name: lista
iterations: null # the trained layers; 12 for new training
learn_noise: null # has no effect
