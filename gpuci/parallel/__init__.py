"""Communication between MPI ranks. Importing this package does not import MPI."""
