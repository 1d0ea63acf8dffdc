"""Sweeps, experiment files, readers, the result store and figures."""
