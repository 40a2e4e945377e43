"""Checkpoints, signals and processes."""
