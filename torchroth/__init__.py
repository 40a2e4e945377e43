"""Bayesian modelling of closed 2D shapes."""
