"""Which estimator answers which points of a problem."""
