"""Released programs and pickles look for `Tables` in this module."""

from .integrals import Tables as Tables
