"""Engines that fill in or check a guide."""
