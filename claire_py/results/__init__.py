"""A finished map: applying, scoring, judging and saving it."""
