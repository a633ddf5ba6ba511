"""Traffic models: each user's prior log-odds of being active in a frame, from the evidence of the other frames.

They do the work of Lines 2-6 of Algorithm 1. `base` has the interface, `markov` the paper's chain, and `neural` a small
network that corrects the chain from the `features` of timers and events. `examples` and `fitting` train that network,
and `invented` is the activity that the shipped one has seen.
"""
