"""Hindsight benchmarks, Theorem 1, tuning and worst-case search."""
