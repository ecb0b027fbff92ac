"""`label`: regions of a target, from atlases that are registered to it."""
