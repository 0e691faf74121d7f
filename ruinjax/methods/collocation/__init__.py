"""Graded blocks in the surplus, for equations whose kernel is no convolution. `BlockByBlock` and `PDE` solve them."""
