"""Results in files and in tables."""
