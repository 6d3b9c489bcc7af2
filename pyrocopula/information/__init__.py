"""Entropy and mutual information, of any distribution or of a table. Results are in bits."""
