"""Hindsight benchmarks, regret and the built-in metrics."""
