"""Metrics, Monte Carlo, state evolution, studies, plots and the benchmark."""
