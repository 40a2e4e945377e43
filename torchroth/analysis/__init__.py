"""Summaries of the posterior."""
