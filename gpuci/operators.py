"""Released programs and pickles look for `Operator` in this module."""

from .integrals import Operator as Operator
