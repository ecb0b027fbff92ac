"""`motion`: the pose of each volume of a series, and at will its deformation."""
