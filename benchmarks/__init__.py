"""Accuracy, speed and memory. Run as `python -m benchmarks.NAME`."""
