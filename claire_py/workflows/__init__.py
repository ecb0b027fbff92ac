"""What users call: one file a command."""
