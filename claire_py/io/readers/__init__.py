"""One reader a file. `io/formats.py` says which of them opens what."""
