"""What the insurer does as the surplus moves: policies, rules and payouts."""
