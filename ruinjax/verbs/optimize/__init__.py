"""Search over the fields of a problem."""
