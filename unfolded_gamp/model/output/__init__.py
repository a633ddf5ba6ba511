"""Output channels: how an AP observes its noiseless samples."""
