"""Costs and plants in deviations from a state x and an input u."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jonc.numerics.linalg import dot
from jonc.problem.costs import Costs, Quadratic, split_time
from jonc.problem.plant import Plant
from jonc.problem.system import LinearSystem


def shifted_costs(costs: Costs, x: Float[Array, " N"], u: Float[Array, " M"]) -> Costs:
    """The same values, and the same kind of cost. It holds no signals."""
    if not isinstance(costs, Quadratic):
        return eqx.tree_at(lambda costs: costs.fn, costs, replace_fn=lambda fn: Partial(_cost, fn, x, u))
    varying, fixed = split_time(costs)

    def expanded(varying: Any) -> tuple[Any, Any, Array]:
        cost = eqx.combine(varying, fixed)
        linear, input_linear = cost.gradient(cost.target, u)
        return linear, input_linear, cost(cost.target, u) - dot(linear, cost.target - x)

    linear, input_linear, constant = (expanded if costs.horizon is None else jax.vmap(expanded))(varying)
    linear = None if costs.linear is None and costs.cross is None else linear
    input_linear = None if costs.input_linear is None and costs.R is None else input_linear
    return Quadratic(
        costs.Q, costs.target - x, costs.R, linear, input_linear=input_linear, constant=constant, cross=costs.cross
    )


def shifted_system(system: LinearSystem, u: Float[Array, " M"]) -> LinearSystem:
    return system if system.limits is None else eqx.tree_at(lambda system: system.limits, system, system.limits - u)


def shifted_plant(plant: Plant, x: Float[Array, " N"], u: Float[Array, " M"]) -> Plant:
    return eqx.tree_at(lambda plant: plant.fn, plant, Partial(_step, plant.fn, x, u))


def _cost(fn: Callable, x: Array, u: Array, dx: Array, du: Array, params: Any) -> Float[Array, ""]:
    return fn(x + dx, u + du, params)


def _step(fn: Callable, x: Array, u: Array, dx: Array, du: Array, params: Any) -> Float[Array, " N"]:
    return jnp.asarray(fn(x + dx, u + du, params), float) - x
