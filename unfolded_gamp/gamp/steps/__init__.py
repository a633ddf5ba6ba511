"""Linear steps: from an AP's samples to what they say about each link. Shapes follow `layout.block`."""
