"""Gaussian-process latents, and the mixture's Pyro model and guide."""
