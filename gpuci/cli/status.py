"""The command's exit statuses."""

SUCCESS = 0
FAILED = 1  # A fault of gpuci's own, or a failed self-test.
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130
