"""Maps between images: composing, inverting and sampling them, and bounding det J."""
