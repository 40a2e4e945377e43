"""Outlines in other programs' formats."""
