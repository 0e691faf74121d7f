"""A second route to what all methods share, so that a fault there cannot pass as agreement."""
