"""Prices that policies bid with: multipliers, and what a delivery is worth."""
