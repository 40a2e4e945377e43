"""Roth curves in torch."""
