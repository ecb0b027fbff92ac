"""File formats and their conventions. Nothing else knows LPS."""
