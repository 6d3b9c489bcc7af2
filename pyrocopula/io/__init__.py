"""Tables and model files. Knows nothing of GPs or models."""
