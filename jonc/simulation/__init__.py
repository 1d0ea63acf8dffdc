"""Rollouts, scenarios and Monte Carlo runs."""
