"""Matches small blocks of two images by their local structure."""
