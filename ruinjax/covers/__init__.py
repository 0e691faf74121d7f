"""Reinsurance contracts and their prices."""
