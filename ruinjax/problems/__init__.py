"""Questions about a surplus process."""
