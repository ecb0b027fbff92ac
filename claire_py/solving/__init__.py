"""Sets up the diffeomorphic solver from the options, and drives it."""
