"""The resources of a run: memory, threads, MPI ranks, progress reports and signals."""

from .checks import as_flag, as_instance, as_integer, as_numbers, as_real
from .communicator import SERIAL, Communicator, LocalIndices
from .context import UNLIMITED, Context
from .memory import available_memory, cap_needed, format_bytes, require_memory, require_under_cap
