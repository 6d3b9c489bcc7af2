"""Checks of a fit that need only arrays: ArviZ's containers, WAIC and goodness of fit."""
