"""A detector at work: windows, streams, fronthaul, ranks, and what is learned from a recording."""
