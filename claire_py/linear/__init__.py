"""Rigid, similarity and affine registration."""
