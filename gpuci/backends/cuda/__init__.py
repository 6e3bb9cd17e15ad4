"""The CUDA backend: CuPy RawKernels. Only `detection` can be imported without CuPy."""
