"""A book seen year by year: its lines and covers, the law of a year's loss, and the prices that follow from it."""
