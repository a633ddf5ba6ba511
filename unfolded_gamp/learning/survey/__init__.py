"""Learning every link's gain and covariance, and every user's activity statistics, from a recording."""
