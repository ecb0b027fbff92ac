"""report.json and the HTML page."""
