"""Decisions and estimates against the truth, with intervals."""
