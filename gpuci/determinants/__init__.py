"""Occupation strings, sets of determinants, and CI vectors over them."""

from .sets import Determinants, ProductSpace, trusted_list

__all__ = ["Determinants", "ProductSpace", "trusted_list"]
