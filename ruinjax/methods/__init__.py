"""Ways to answer a problem. The simulator and the solvers share no numerics."""
