"""The kinds of `ShapePrior`, one in each file."""
