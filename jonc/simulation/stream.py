"""One trial's costs and disturbances."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jonc import checks
from jonc.numerics.blocks import in_periods
from jonc.problem.costs import Costs, check_costs, split_time, with_numbers_as_arrays
from jonc.problem.drawn import Drawn, Source, is_signal, signals_in
from jonc.problem.system import LinearSystem


class Stream(eqx.Module):
    """`key` draws the signals among them."""

    costs: Costs
    disturbances: Float[Array, "T N"] | Drawn
    horizon: int = eqx.field(static=True)
    key: PRNGKeyArray | None = None

    @property
    def source(self) -> Source:
        varying, fixed = split_time(self.costs)
        return Source((varying, self.disturbances), (fixed, None), self.key)

    def scan(
        self, step: Callable, carry: Any, period: int | None = None, before: Callable = lambda x: x
    ) -> tuple[Any, Any]:
        """Run `step(carry, t, cost, w) -> (carry, record)` over the horizon, as `in_periods` does."""
        source = self.source

        def one_step(state: tuple, row: PyTree) -> tuple[tuple, PyTree]:
            t, sources, carry = state
            sources, (cost, w) = source.read(sources, t, row)
            carry, record = step(carry, t, cost, w)
            return (t + 1, sources, carry), record

        first = jnp.int32(0), source.start(), carry
        last, records = in_periods(one_step, first, source.rows, self.horizon, period, lambda x: (*x[:2], before(x[2])))
        return last[2], records

    def arrays(self) -> tuple[Costs, Float[Array, "T N"]]:
        """The costs and disturbances, with every signal drawn."""
        return self.source.arrays(self.horizon)


def recorded_stream(system: LinearSystem, costs: Costs, disturbances: Any) -> Stream:
    """A checked stream of the user's arrays."""
    if signals_in((costs, disturbances)):
        raise TypeError("Signals need a Scenario; draw their values with `costs, disturbances = scenario.sample(key)`.")
    disturbances = checks.real_array("disturbances", disturbances, ndim=(2,))
    check_stream(costs, disturbances, len(disturbances), system)
    return Stream(with_numbers_as_arrays(costs, system), disturbances, len(disturbances))


def check_stream(costs: Costs, disturbances: Float[Array, "T N"] | Drawn, horizon: int, system: LinearSystem) -> None:
    check_costs(costs, system.B.shape)
    rows = None if is_signal(disturbances) else disturbances.shape[0]
    for name, length in ("costs", costs.horizon), ("disturbances", rows):
        if length not in (None, horizon):
            raise ValueError(f"The horizons disagree: the {name} have {length} steps, where {horizon} are run.")
    for signal in signals_in((costs, disturbances)):
        signal.require_horizon(horizon)
    each = disturbances.shape if is_signal(disturbances) else disturbances.shape[1:]
    checks.require_shape("each step's disturbances", each, (system.state_size,), "one entry for each state")
