"""The ruinjax command."""
