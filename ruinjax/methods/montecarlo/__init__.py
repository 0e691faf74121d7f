"""The simulator: dynamics times a score times an estimator, run by one driver."""
