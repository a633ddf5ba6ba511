"""A detector at work: windows, streams, fronthaul, ranks and thresholds."""
