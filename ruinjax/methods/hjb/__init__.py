"""Controls that depend on the surplus: reviewed continuously, or at each claim."""
