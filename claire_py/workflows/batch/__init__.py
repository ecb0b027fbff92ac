"""Many pairs in one command: `batch`, and `bids`, which finds its pairs in a data set."""
