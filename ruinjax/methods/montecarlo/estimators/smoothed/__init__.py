"""Estimators whose derivatives are unbiased."""
