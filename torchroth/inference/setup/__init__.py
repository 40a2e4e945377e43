"""Choices made from the data before sampling."""
