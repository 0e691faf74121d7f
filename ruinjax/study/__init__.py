"""Study and result files."""
