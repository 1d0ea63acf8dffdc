"""Grids that several controllers share. Stored results name their choice by its place in one, so none may change.

1e-9 stands for 0, and 1e9 or 1e30 for no bound. An `effort` is the charge on inputs for which a gain is designed.
"""

import math

from jonc.controllers.controller import Grid

NATURAL_ENDS = 1e-9, 1e9, 1e30, math.inf, -math.inf
RATES = [float(f"{digit}e{power}") for power in range(-5, 4) for digit in (1, 2, 5)]
STEPS = Grid([0.0, *(float(f"{digit}e{power}") for power in range(-5, 4) for digit in (1, 3)), 1e4, 1e9], "step")
EFFORTS = Grid(["bank", 0.0, 0.3, 3.0, 30.0, 300.0, math.inf, -0.9, -0.99, -1.0])
_HEAVIER = [float(f"{digit}e{power}") for power in range(-2, 5) for digit in (1, 3)]
FINE_EFFORTS = Grid([0.0, *_HEAVIER, math.inf, -0.7, -0.9, -0.97, -0.99, -0.997, -1.0])
RADII = Grid([1e-9, 0.01, 0.1, 1.0, 10.0, 1e30])
AVERAGES = Grid([0.0, 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0])
