"""Hydra configuration, shipped in the wheel as `unfolded_gamp.conf`."""
