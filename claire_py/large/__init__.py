"""Images that do not fit in memory: coarse copies, tiles, paging and streams."""
