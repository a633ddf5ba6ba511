"""Comparisons on simulated draws: Monte Carlo, state evolution and studies."""
