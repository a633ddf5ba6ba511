"""Channels that drift along the pilot: noticing them, and learning their correlation with no truth."""
