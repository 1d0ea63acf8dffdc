"""A controller as C. `stages` traces a driver's step, `record` runs one, and `files` fills the three templates."""
