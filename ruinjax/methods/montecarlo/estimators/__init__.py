"""How the variance is cut."""
