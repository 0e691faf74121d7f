"""What users do with a problem."""
