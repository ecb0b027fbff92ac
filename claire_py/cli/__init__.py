"""Words to options, progress, and one-line errors."""
