"""Detectors, and the windows, streams and fronthaul that they run in."""
