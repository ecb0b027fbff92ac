"""Other tools' transform files, one tool a file. `reading.py` tells them apart."""
