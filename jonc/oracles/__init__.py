"""Minimisation over the steady states of a bank."""
