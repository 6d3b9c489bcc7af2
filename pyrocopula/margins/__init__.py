"""Conditional margins F(y | x), as a chain of increasing maps from y to a standard normal."""
