"""Conditional margins F(y | x): flexible by default, parametric, or given."""
