"""Safe and atomic file access."""
