"""Metrics, Monte Carlo, state evolution, studies and plots."""
