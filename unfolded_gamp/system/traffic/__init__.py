"""Simulated activity other than the paper's Markov chain: timers, alarms, a burst, or a log of real devices."""
