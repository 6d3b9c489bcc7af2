"""Running fits on workers, with checkpoints and progress."""
