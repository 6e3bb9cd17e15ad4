"""The Hamiltonian and S² as operators on a space of determinants."""

from .api import Hamiltonian

__all__ = ["Hamiltonian"]
