"""Files: recordings, detections, surveys, scenarios, pilots and site lists."""
