"""Compiled loops on plain arrays: no MPI, no files."""
