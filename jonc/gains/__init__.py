"""Stabilising gains, their certificates and the steady states that they reach."""
