"""Operators whose rows are divided between MPI ranks."""
