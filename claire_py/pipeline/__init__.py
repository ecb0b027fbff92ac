"""Runs the stages in order, composes their maps and makes the result."""
