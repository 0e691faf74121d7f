"""Laws of the size of one claim."""
