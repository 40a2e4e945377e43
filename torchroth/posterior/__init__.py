"""The draws of each shape, and what was fixed about it. Summaries are functions of these."""
