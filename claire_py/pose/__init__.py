"""Proposes poses, and puts them before the block judge."""
