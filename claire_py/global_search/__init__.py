"""The search for a similarity transform from any starting pose."""
