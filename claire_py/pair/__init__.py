"""The two images made ready, and what the stages share about them."""
