"""Released programs and pickles look for `Checkpoint` in this module."""

from ..checkpoint import Checkpoint as Checkpoint
