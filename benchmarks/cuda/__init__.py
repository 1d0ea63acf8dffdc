"""Compiling for an A100 on a machine that has none."""
