"""Finds the linear pose of one image in another by block matching, and gives the verdict."""
