"""Readers: every input becomes one PointBatch."""
