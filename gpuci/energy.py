"""Released programs and pickles look for `EnergyParts` in this module."""

from .properties.energy import EnergyParts as EnergyParts
