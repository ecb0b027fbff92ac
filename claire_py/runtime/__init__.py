"""What a run needs around its work: ranks, threads, memory, devices and signals."""
