"""Channels that drift along the pilot: learning their correlation with no truth."""
