"""From data to fitted models."""
