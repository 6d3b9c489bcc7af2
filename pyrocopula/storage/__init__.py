"""The model file: its container, and what only old files need."""
