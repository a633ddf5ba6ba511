"""Channel priors: from what the samples say about a link to its evidence and estimate. Shapes follow `layout.block`."""
