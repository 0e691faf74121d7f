"""How the surplus moves: arrivals, the flow between claims, cover and payouts."""
