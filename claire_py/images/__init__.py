"""One image made ready to be compared: its intensities, background and outline."""
