"""The resources of a run: memory, threads, MPI ranks, progress reports and signals."""
