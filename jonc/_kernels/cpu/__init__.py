"""Kernels for a CPU, in which a trial is one lane of each vector."""
