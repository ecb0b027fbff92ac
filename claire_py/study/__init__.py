"""Builds the average of many subjects, and the map to each of them."""
