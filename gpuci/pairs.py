"""Released programs and pickles look for `Excitations` in this module."""

from .hamiltonian.pairs import Excitations as Excitations
