"""Devices, threads, and chunks of trials."""
