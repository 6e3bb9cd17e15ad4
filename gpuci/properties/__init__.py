"""Density matrices, expectation values and overlaps of CI vectors."""
