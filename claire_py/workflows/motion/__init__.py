"""`motion`: the rigid pose of each volume of a series."""
