"""The system model: deployments, activity, pilots, the simulator and recordings."""
