"""Three independent routes to the worst-case profit, and its exact ruin probability."""
