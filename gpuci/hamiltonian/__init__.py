"""The Hamiltonian and S² as operators on a space of determinants."""

from .api import Hamiltonian, operator_of

__all__ = ["Hamiltonian", "operator_of"]
