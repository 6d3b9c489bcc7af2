"""Conditional margins F(y | x), as a chain of increasing maps from y to a standard normal.

`scores` takes y to the normal scores of its ranks, whatever x is. `conditional` then removes
what x explains: a location and a scale (fitted in `trend`) and a shape (fitted in `shape`).
"""
