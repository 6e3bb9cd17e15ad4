"""Work shared between MPI ranks. Importing this package does not import MPI.

launch    whether a launcher started this process
ranks     communication; `roll` ends every rank with the error of one, `messages` has the MPI calls
joining   a rank's backend, and the check that all have the same problem
split     which rows a rank owns, and the operators over them
product   blocks of a product space: `dealing` splits them, `panels` passes their rows round, and
          `unfolding` is their spin flip
spin      S²
"""
