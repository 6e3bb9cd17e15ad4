"""Released programs and pickles look for `Checkpoint` in this module."""

from ..checkpoint.file import Checkpoint as Checkpoint
