"""What a run needs around its work: threads, news, memory, devices and checkpoints."""
