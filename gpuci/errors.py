"""The errors that gpuci raises on purpose."""


class InputError(ValueError):
    """A file or an argument cannot be used. The message names the cause and the remedy."""


class TooLargeError(InputError, MemoryError):
    """The work would not fit in memory, or passes a stated limit. Nothing was allocated."""


class BackendError(InputError):
    """The backend that was asked for cannot run here."""
