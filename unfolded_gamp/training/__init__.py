"""Training of the unfolded detector with Lightning."""
