"""Searches that differentiate through rollouts."""
