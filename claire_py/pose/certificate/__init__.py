"""A lower bound on the distance over all similarities, after Kokiopoulou et al. (2011)."""
