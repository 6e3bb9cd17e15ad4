"""Saving a long calculation, and resuming it."""
