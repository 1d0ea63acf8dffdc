"""The batch costs `F_n = Σ f_t` over the steps of batch n."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jonc import checks, limits
from jonc.problem.costs import Costs, split_time
from jonc.runtime.traces import fresh_jit


@fresh_jit
def batch_costs(
    costs: Costs, state: Float[Array, " N"], input: Float[Array, " M"], batch_length: int, *, horizon: int | None = None
) -> Float[Array, " batches"]:
    """The paper's batch costs F_n: the sum of each batch's costs at one state and input.

    Args:
        costs: The costs of every step.
        state: The state, [N].
        input: The input, [M].
        batch_length: The steps in a batch. The last may be short.
        horizon: The number of steps, which costs that never change need. The default is None.

    Returns:
        One sum for each batch.

    Raises:
        ValueError: If the number of steps is unknown, or is not that of the costs.

    Examples:
        >>> jonc.batch_costs(jonc.Quadratic([[1]], 0), [2], [0], 3, horizon=7).tolist()
        [12.0, 12.0, 4.0]
    """
    batch_length = checks.count("batch_length", batch_length)
    steps = costs.horizon or horizon
    if steps is None or horizon not in (None, steps):
        raise ValueError(f"horizon is {horizon}, and the costs have {costs.horizon} steps; give one number of steps.")
    limits.require_room(f"the costs of {steps:,} steps", 2 * (steps + batch_length), "Use fewer.")
    varying, fixed = split_time(costs)
    point = checks.real_array("state", state, ndim=(1,)), checks.real_array("input", input, ndim=(1,))
    values = jax.vmap(lambda row: eqx.combine(row, fixed)(*point), axis_size=steps)(varying)
    return jnp.pad(values, (0, -steps % batch_length)).reshape(-1, batch_length).sum(axis=1)
