"""The detectors: the loop, the table of recipes, their stacks of layers, the baselines and checkpoints."""
