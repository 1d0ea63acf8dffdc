"""The batch costs `F_n = Σ f_t` over the steps of batch n."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc import checks
from jonc.problem.costs import Costs, split_time


@eqx.filter_jit
def batch_costs(
    costs: Costs, state: Float[Array, " N"], input: Float[Array, " M"], batch_length: int, *, horizon: int | None = None
) -> Float[Array, " batches"]:
    """`F_n(state, input)` for every batch. The last may be short. Costs that never change need `horizon`."""
    batch_length = checks.count("batch_length", batch_length)
    steps = costs.horizon or horizon
    if steps is None or horizon not in (None, steps):
        raise ValueError(f"horizon is {horizon}, and the costs have {costs.horizon} steps; give one number of steps.")
    varying, fixed = split_time(costs)
    point = checks.real_array("state", state, ndim=(1,)), checks.real_array("input", input, ndim=(1,))
    values = jax.vmap(lambda row: eqx.combine(row, fixed)(*point), axis_size=steps)(varying)
    return jnp.pad(values, (0, -steps % batch_length)).reshape(-1, batch_length).sum(axis=1)
