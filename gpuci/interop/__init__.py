"""Plug-ins for other programs. Each imports its program, so `import gpuci` loads none of them."""
