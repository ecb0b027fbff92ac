"""Preconditioned stochastic gradient descent, for rigid and B-spline models."""
