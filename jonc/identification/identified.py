"""What `identify` returns, in the log's own units."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jonc import checks
from jonc.problem.system import LinearSystem


@dataclasses.dataclass(frozen=True)
class Identified:
    """What `identify` returns. The model holds for `u − input_offset` and `y − output_offset`.

    Attributes:
        system: The plant, with its `C`. Its states are combinations of the past, with no units of their own.
        input_offset: The inputs at the operating point, [M].
        output_offset: The outputs there, [P].
        process: The covariance of the disturbances, [N, N], for `Observed`.
        noise: The covariance of the sensors' noise, [P, P], for `Observed`.
        fit: `100 (1 − ‖error‖ / ‖y − ȳ‖)` for each output, simulated on the steps that were held out.
        measured: The outputs of those steps, [steps, P].
        simulated: The model's outputs for them.
        delay: The steps by which the inputs reach `system` late, as `Scenario` and `Predicted` take it. A short dead
            time is among the states of `system`, and is not counted here.
        feedthrough: What the inputs add to the outputs of the same step, [P, M]. `system` cannot hold it.
    """

    system: LinearSystem
    input_offset: Float[np.ndarray, " M"]
    output_offset: Float[np.ndarray, " P"]
    process: Float[np.ndarray, "N N"]
    noise: Float[np.ndarray, "P P"]
    fit: Float[np.ndarray, " P"]
    measured: Float[np.ndarray, "steps P"] = dataclasses.field(repr=False)
    simulated: Float[np.ndarray, "steps P"] = dataclasses.field(repr=False)
    delay: int
    feedthrough: Float[np.ndarray, "P M"]
    _spread: Float[np.ndarray, "k N+P N+M"] = dataclasses.field(repr=False)

    @property
    def state_offset(self) -> Float[np.ndarray, " N"]:
        """The least state whose outputs are `output_offset`, [N]. As the `x` of `Centred`, it shifts the targets.

        It raises a `ValueError` if there is none, as with more sensors than states.
        """
        C = checks.to_host(self.system.C)
        rows = np.linalg.norm(C, axis=1)
        x, _, rank, _ = np.linalg.lstsq(C / rows[:, None], self.output_offset / rows, rcond=1e-6)
        if rank < len(C):
            raise ValueError(
                f"The model's {len(C)} outputs move in only {rank} directions, so no state has all their offsets. Give "
                "Centred y=output_offset and no x, and take output_offset off the targets; or raise the order."
            )
        return x

    @property
    def disturbance_offset(self) -> Float[np.ndarray, " N"]:
        """The constant disturbance under which `system` rests at those offsets, to simulate it in those units."""
        x, (A, B) = self.state_offset, map(checks.to_host, (self.system.A, self.system.B))
        return x - A @ x - B @ self.input_offset

    def sample(self, key: PRNGKeyArray) -> LinearSystem:
        """A plant that the logs could also have come from, in the same states. It suits `Scenario(plant=found.sample)`.

        Args:
            key: A JAX random key.

        Returns:
            A `LinearSystem`, drawn from a Gaussian with the covariance of the estimate. The order and the dead time are
            taken as known.

        Examples:
            >>> rng = np.random.default_rng(0)
            >>> u = rng.normal(size=300)
            >>> found = jonc.identify(np.convolve(u, [0, *0.5 ** np.arange(30)])[:300] + rng.normal(0, 0.1, 300), u)
            >>> poles = jax.vmap(found.sample)(jax.random.split(jax.random.key(0), 100)).A
            >>> bool(abs(poles.mean() - 0.5) < 3 * poles.std() < 0.03)
            True
        """
        return drawn_about(self.system, self._spread, checks.random_key(key))


def drawn_about(system: LinearSystem, spread: Float[ArrayLike, "k N+P N+M"], key: PRNGKeyArray) -> LinearSystem:
    """`system`, with a Gaussian multiple of each of the k matrices added to `[[A, B], [C, 0]]`."""
    change = (jax.random.normal(key, (np.shape(spread)[0], 1, 1)) * jnp.asarray(spread, float)).sum(axis=0)
    N = len(system.A)
    C = system.C if system.C is None else system.C + change[N:, :N]
    return dataclasses.replace(system, A=system.A + change[:N, :N], B=system.B + change[:N, N:], C=C)


def checked_spread(rows: checks.Numbers, system: LinearSystem) -> Float[ArrayLike, "k N+P N+M"]:
    """From a table that has one of those matrices in each row."""
    table, (N, M), P = checks.real_array("spread", rows, ndim=(2,)), system.B.shape, system.output_size
    why = "a row for each direction, with the entries of [[A, B], [C, 0]]"
    checks.require_shape("spread", table.shape, (len(table), (N + P) * (N + M)), why)
    return table.reshape(-1, N + P, N + M)
