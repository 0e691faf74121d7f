"""Surplus processes before reinsurance."""
