"""Saving a long calculation, and resuming it."""

from .file import Checkpoint, open_store
from .store import CheckpointSlot, CheckpointStore, Entry, run
