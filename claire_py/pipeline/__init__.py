"""One registration: its stages in order, their presets, and the rules that choose among them."""
