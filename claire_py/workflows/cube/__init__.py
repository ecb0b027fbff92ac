"""The work of `claire` and `clairetools`, for which images are voxels of a periodic cube."""
