"""Kernels for an NVIDIA GPU, in which a trial is one thread."""
