"""Checked pytrees, errors, results, precision, devices and progress."""
