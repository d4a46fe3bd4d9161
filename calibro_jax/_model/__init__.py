"""Kernels, emulators and densities: JAX and NumPy only, with no knowledge of files or tables."""
