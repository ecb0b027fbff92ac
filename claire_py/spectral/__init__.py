"""Fourier operators on distributed periodic fields."""
