"""The best steady state of a nonlinear model, at which the cost after the horizon is taken.

It is tracked by Newton's method, with one step for each plan: linearise there, and find the best steady state of that.
It starts where the cost is least, and moves with that point, since a plant may have several steady states.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc.gains import riccati
from jonc.numerics import loops
from jonc.numerics.solvers import solve_semidefinite
from jonc.planning.sweep import Pair
from jonc.planning.terminal import Expansion, Linearisation
from jonc.problem.plant import Dynamics, slopes_of
from jonc.problem.sets import Box
from jonc.problem.system import LinearSystem


class Operating(NamedTuple):
    steady: Pair
    to_least: Float[Array, " N"]  # from there to the state at which the last cost is least
    known: Linearisation  # the last one that was finite, and could be stabilised

    @classmethod
    def first(cls, model: Dynamics, system: LinearSystem, start: Pair) -> "Operating":
        known = Linearisation(system.A, system.B, start, model.step(*start) - start[0])
        return cls(start, jnp.zeros_like(start[0]), known)

    def relinearised(
        self, model: Dynamics, system: LinearSystem, leak: Array, cost: Expansion, gain: Array, regions: tuple
    ) -> tuple[Linearisation, Float[Array, "M N"]]:
        """The model near the steady state for this `cost`, less the `leak`, and a gain that stabilises that."""
        x, u = self.steady
        point = _within(regions, (x + _to_least(cost, self.steady) - self.to_least, u))
        A, B = slopes_of(model, *point, system)
        found, stabilised = riccati.restabilised(A - leak, B, gain)
        plant = Linearisation(A - leak, B, point, model.step(*point) - point[0])
        return loops.chosen(stabilised & jnp.isfinite(plant.drift).all(), (plant, found), (self.known, gain))

    def toward(self, steady: Pair, known: Linearisation, cost: Expansion, regions: tuple) -> "Operating":
        steady = loops.chosen(jnp.isfinite(jnp.concatenate(steady)).all(), _within(regions, steady), self.steady)
        return Operating(steady, _to_least(cost, steady), known)


def _to_least(cost: Expansion, point: Pair) -> Float[Array, " N"]:
    return -solve_semidefinite(cost.curvature.Q, cost.about(point).slopes[0])


def _within(regions: tuple, point: Pair) -> Pair:
    """Limits on the state and the input, where they are boxes, keep the point where the model is of use."""
    x, u = (region.project(z) if isinstance(region, Box) else z for region, z in zip(regions, point, strict=True))
    return x, u
