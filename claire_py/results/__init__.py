"""A finished map: applying, scoring, reviewing and saving it."""
