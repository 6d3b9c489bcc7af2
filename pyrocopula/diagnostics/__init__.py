"""Checks of a fit: WAIC, ArviZ and goodness of fit."""
