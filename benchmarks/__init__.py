"""Accuracy, speed and memory, each beside its target. Run as `python -m benchmarks.NAME`."""
