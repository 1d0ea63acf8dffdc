"""A plan's problem on any plant and any cost, and the paths that guesses give."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jonc.numerics import loops
from jonc.numerics.linalg import dot, matmul, matvec
from jonc.numerics.solvers import solve_semidefinite
from jonc.planning.rows import Bounds
from jonc.planning.sweep import Pair
from jonc.planning.terminal import TerminalCost
from jonc.problem.costs import Costs, Quadratic
from jonc.problem.plant import Dynamics, Plant, plant_at
from jonc.problem.sets import Box
from jonc.problem.shifts import shifted_costs, shifted_plant
from jonc.problem.system import LinearSystem


class Guess(NamedTuple):
    """The law `u = inputs − gains (x − about)`."""

    inputs: Float[Array, "T M"]
    gains: Float[Array, "T M N"]
    about: Float[Array, "T N"]


class Problem(eqx.Module):
    """The plant and the costs may lead with time. Inputs are cut to `box`, which must also be among the `bounds`."""

    plant: Dynamics
    model: LinearSystem  # whose A and B stand in where the plant has no finite slope
    costs: Costs
    w: Float[Array, "T N"]
    x1: Float[Array, " N"]
    terminal: TerminalCost
    bounds: Bounds
    box: Box | None

    @property
    def steps(self) -> Int[Array, " T"]:
        return jnp.arange(len(self.w), dtype=jnp.int32)

    def step(self, t: Int[Array, ""], x: Float[Array, " N"], u: Float[Array, " M"]) -> Float[Array, " N"]:
        return plant_at(self.plant, t).step(x, u, self.w[t])

    def before(self, states: Float[Array, "T N"]) -> Float[Array, "T N"]:
        """The state that each step starts from."""
        return jnp.concatenate([self.x1[None], states[:-1]])

    def paid(self, path: Pair) -> Float[Array, " T"]:
        return jax.vmap(lambda t, x, u: self.costs.at(t)(x, u))(self.steps, self.before(path[0]), path[1])

    def followed(self, guess: Guess) -> Pair:
        def forward(x: Array, this: tuple) -> tuple[Array, Pair]:
            t, (u, K, planned) = this
            u = u - matvec(K, x - planned)
            u = u if self.box is None else self.box.project(u)
            return (x := self.step(t, x, u)), (x, u)

        return loops.scan(forward, self.x1, (self.steps, guess))[1]

    def holding(self, u: Float[Array, " M"], gain: Float[Array, "M N"]) -> Guess:
        """Feedback toward the first state, around the input that holds it best, by one Gauss-Newton step from `u`."""
        B, drift = self.model.B, self.step(jnp.int32(0), self.x1, u) - self.x1
        u = u - solve_semidefinite(matmul(B.T, B), matvec(B.T, drift))
        return Guess(*(jnp.broadcast_to(part, (len(self.w), *part.shape)) for part in (u, gain, self.x1)))

    def centred(self, u: Float[Array, " M"]) -> tuple["Problem", Float[Array, " M"]]:
        """The problem in the inputs less a centre, and that centre.

        Far from 0, a quadratic has a constant part, which would drown the differences that a line search compares.
        """
        if not (isinstance(self.costs, Quadratic) and isinstance(self.plant, Plant)):
            return self, jnp.zeros_like(u)
        costs, origin = shifted_costs(self.costs, jnp.zeros_like(self.x1), u), jnp.zeros_like(self.x1)
        constant = None if self.costs.linear is None else -dot(self.costs.linear, self.x1)
        costs = eqx.tree_at(lambda costs: costs.constant, costs, constant)
        plant, bounds = shifted_plant(self.plant, origin, u), (self.bounds[0], self.bounds[1].about(u))
        return dataclasses.replace(self, plant=plant, costs=costs, bounds=bounds, box=self.box and self.box - u), u
