"""Controllers that wrap another."""
