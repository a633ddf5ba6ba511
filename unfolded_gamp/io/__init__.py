"""Files: recordings, detections, site lists, checkpoints and results."""
