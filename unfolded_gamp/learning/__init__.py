"""What a recording does not state, learned from its own samples.

Each part is a `base.Learner`: it takes what is known, and returns it with more. `table` runs them in order, and all of
them look at one `sample` of the frames. A `survey` starts with the same parts, and then learns every link's statistics.
"""
