"""The simulator: one driver and a small walker for each estimator."""
