"""A Python function for each command."""
