"""One file a stage. `stage.py` says what a stage is, and `driver.py` runs them."""
