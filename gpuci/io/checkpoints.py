"""Released programs and pickles look for `Checkpoint` in this module."""
