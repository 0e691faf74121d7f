"""Treaties, their prices and the process that is left."""
