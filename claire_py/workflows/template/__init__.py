"""`template`: the unbiased average of many images, and the map to each of them."""
