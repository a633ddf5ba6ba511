"""The system model: deployments, activity, channels, pilots, the simulator and recordings."""
