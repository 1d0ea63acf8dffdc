"""True plants that may be nonlinear, vary in time, or have states that the model lacks."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jonc import checks
from jonc.checks import Numbers
from jonc.numerics import loops
from jonc.numerics.derivatives import jacobians
from jonc.numerics.linalg import matmul, matvec
from jonc.problem.drawn import is_signal, signals_in
from jonc.problem.sets import Box, ConvexSet
from jonc.problem.system import LinearSystem
from jonc.problem.user_functions import as_pytree, floats_as_arrays, parameter_tree
from jonc.runtime.traces import fresh_jit


class Plant(eqx.Module):
    """A plant that may be nonlinear or vary in time: `x[t+1] = fn(x, u, params_t) + w[t]`.

    It can be the true plant of a run, or the model that `MPC` plans with.

    Args:
        fn: Any JAX function that returns the next state, [N]. Constant arrays belong in it, as a
            `jax.tree_util.Partial` or an Equinox module.
        params: A pytree. A scalar in it holds at every step, and any other leaf leads with time or, inside a
            `Scenario`, is a signal. The default is None.

    Raises:
        TypeError: If `fn` cannot be called.

    Examples:
        >>> tank = jonc.Plant(lambda x, u, leak: x - leak * jnp.sqrt(x) + u, 0.5)
        >>> tank.step(jnp.array([4.0]), jnp.array([2.0])).tolist()
        [5.0]
    """

    fn: Callable[[Array, Array, PyTree], Array]
    params: PyTree

    def __init__(self, fn: Callable[[Array, Array, PyTree], Array], params: PyTree = None) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function fn(x, u, params_t), but got {type(fn).__name__}.")
        self.fn, self.params = as_pytree(fn), parameter_tree(params, scalars=True)

    @classmethod
    def from_continuous(
        cls, rates: Callable[[Array, Array, PyTree], Array], dt: ArrayLike, params: PyTree = None, *, steps: int = 1
    ) -> "Plant":
        """Sample `dx/dt = rates(x, u, params_t)` by the classical Runge-Kutta method, with the input held.

        Args:
            rates: Any JAX function that returns the state's rate of change, [N].
            dt: The sampling period.
            params: As for `Plant`. The default is None.
            steps: The method's steps in each period. Keep each shorter than the fastest time constant, or the samples
                are wrong. The default is 1.

        Returns:
            The plant, in discrete time.

        Examples:
            >>> cooling = jonc.Plant.from_continuous(lambda x, u, _: u - x, dt=1, steps=4)
            >>> round(float(cooling.step(jnp.ones(1), jnp.zeros(1))[0]), 3)
            0.368
        """
        if not callable(rates):
            raise TypeError(f"rates must be a function rates(x, u, params_t), but got {type(rates).__name__}.")
        return cls(_Sampled(as_pytree(rates), checks.positive("dt", dt), checks.count("steps", steps)), params)

    def linearise(
        self,
        x: Numbers,
        u: Numbers,
        *,
        limits: ConvexSet | None = None,
        C: Numbers | None = None,
        rate_limits: Box | None = None,
    ) -> LinearSystem:
        """The plant's slopes at an operating point, with the `params` of step 0. `Centred` runs a controller there.

        Args:
            x: The state, [N].
            u: The input, [M].
            limits: The actuators' limits, in the plant's own units. The default is None.
            C: The sensors, [P, N]. The default is None.
            rate_limits: A `Box` on the input's change in one step. The default is None.

        Returns:
            The linear plant for the deviations from that point.

        Raises:
            ValueError: If a slope is not finite there, or a parameter is a signal.

        Examples:
            >>> jonc.Plant(lambda x, u, _: x + u - jnp.sqrt(x)).linearise([4], [2]).A.tolist()
            [[0.75]]
        """
        x, u = checks.real_array("x", x, ndim=(1,)), checks.real_array("u", u, ndim=(1,))
        if signals_in(self):
            raise ValueError("A plant whose params hold a signal has no one linearisation; give it numbers.")
        try:
            A, B = _linearised(self, x, u)
        except TypeError as error:
            raise ValueError(
                f"The plant's fn(x, u, params_t) fails for {len(x)} states and {len(u)} inputs: {error}"
            ) from error
        checks.require_shape("the value of the plant's fn", A.shape[:-1], x.shape, "the next state")
        if checks.is_concrete(A, B) and not np.isfinite(np.hstack([A, B])).all():
            raise ValueError(f"The plant has no finite slope at x = {x} and u = {u}; linearise it at another point.")
        return LinearSystem(A, B, limits=limits, C=C, rate_limits=rate_limits)

    def step(self, x: Float[Array, " N"], u: Float[Array, " M"], w: Float[ArrayLike, "*N"] = 0.0) -> Float[Array, " N"]:
        """The state that follows `x` under the input `u` and the disturbance `w`, where `params` are one step's."""
        return jnp.asarray(self.fn(x, u, self.params), float) + jnp.asarray(w)


class _Sampled(eqx.Module):
    rates: Callable
    dt: Float[Array, ""]
    steps: int = eqx.field(static=True)

    def __call__(self, x: Float[Array, " N"], u: Float[Array, " M"], params: PyTree) -> Float[Array, " N"]:
        def rate(x: Array) -> Array:
            found = jnp.asarray(self.rates(x, u, params), float)
            checks.require_shape("the value of rates", found.shape, x.shape, "one entry for each state")
            return found

        def advanced(_: Any, x: Array) -> Array:
            h, slopes = self.dt / self.steps, [rate(x)]
            for share in (0.5, 0.5, 1):
                slopes.append(rate(x + share * h * slopes[-1]))
            return x + h * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6

        x = jnp.asarray(x, float)
        return advanced(0, x) if self.steps == 1 else loops.fori_loop(0, self.steps, advanced, x)


@fresh_jit
def _linearised(plant: Plant, x: Array, u: Array) -> tuple[Array, ...]:
    return jacobians(plant_at(checks.in_working_precision(plant), jnp.int32(0)).step, x, u)


Dynamics = LinearSystem | Plant


class HiddenPlant(eqx.Module):
    """A true plant with n states of its own, such as the lag of an actuator that the model leaves out.

    Costs, limits, the model's sensors and `run.states` all see `view @ z`, where z is the plant's own state.

    Args:
        plant: A `LinearSystem` or a `Plant`, with n states and the model's inputs. A `C` of its own reads z.
        view: The matrix that gives the model's state from z, [N, n].
        x1: The first z, [n]. The default, None, is the run's `x1` through the pseudo-inverse of `view`.
        entry: The matrix by which the disturbances enter z, [n, N]. The default, None, is that pseudo-inverse.

    Raises:
        ValueError: If the shapes disagree.

    Examples:
        >>> model, lagging = jonc.LinearSystem([[0.5]], [[1]]), jonc.LinearSystem([[0.5, 1], [0, 0.5]], [[0], [0.5]])
        >>> true, costs = jonc.HiddenPlant(lagging, [[1, 0]]), jonc.Quadratic([[1]], 0)
        >>> jonc.rollout(model, jonc.Affine([[0]], 1), costs, np.zeros((3, 1)), plant=true).states[:, 0].tolist()
        [0.0, 0.0, 0.5, 1.0]
    """

    plant: Dynamics
    view: Float[Array, "N n"]
    x1: Float[Array, " n"] | None
    entry: Float[Array, "n N"]
    _inverse: Float[Array, "n N"] = eqx.field(repr=False)

    def __init__(
        self, plant: Dynamics, view: Numbers, *, x1: Numbers | None = None, entry: Numbers | None = None
    ) -> None:
        checks.require_type("plant", plant, Dynamics, "a jonc.LinearSystem or a jonc.Plant")  # type: ignore[arg-type]
        self.plant, self.view = plant, checks.real_array("view", view, ndim=(2,))
        N, n = self.view.shape
        if isinstance(plant, LinearSystem):
            checks.require_shape("view", (N, n), (N, plant.state_size), "a column for each of the plant's own states")
        concrete = checks.is_concrete(view)
        self._inverse = checks.held(np.linalg.pinv(checks.to_host(view))) if concrete else jnp.linalg.pinv(self.view)
        self.entry = self._inverse if entry is None else checks.real_array("entry", entry, ndim=(2,))
        checks.require_shape("entry", self.entry.shape, (n, N), "that of view, transposed")
        self.x1 = None if x1 is None else checks.real_array("x1", x1)
        if self.x1 is not None:
            checks.require_shape("x1", self.x1.shape, (n,), "one entry for each of the plant's own states")

    def _start(self, x1: Float[Array, " N"]) -> Float[Array, " n"]:
        return matvec(self._inverse, x1) if self.x1 is None else self.x1

    def _lifted(self, model: LinearSystem) -> LinearSystem:
        """The model in the plant's own coordinates, with the sensors that give its outputs."""
        A, B = matmul(self._inverse, matmul(model.A, self.view)), matmul(self._inverse, model.B)
        return LinearSystem(A, B, C=None if model.C is None else matmul(model.C, self.view))


TruePlant = Dynamics | HiddenPlant


def dynamics_of(plant: Any) -> Any:
    return plant.plant if isinstance(plant, HiddenPlant) else plant


def viewed_start(plant: TruePlant | None, x1: Float[Array, " N"]) -> Float[Array, " N"]:
    """The first state as the model sees it. `x1` is the run's own, which is 0 where none was given."""
    if not isinstance(plant, HiddenPlant):
        return x1
    if not checks.is_concrete(x1, plant.view, plant.x1):
        return x1 if plant.x1 is None else matvec(plant.view, plant.x1)
    view, x = checks.to_host(plant.view), checks.to_host(x1)
    z = checks.to_host(plant._inverse) @ x if plant.x1 is None else checks.to_host(plant.x1)
    if x.any() and (np.abs(view @ z - x) > 1e-5 * np.abs(view) @ np.abs(z)).any():
        mend = "no state of its own has that view" if plant.x1 is None else "leave one out"
        raise ValueError(f"x1 is {x.tolist()}, but the HiddenPlant would start from {(view @ z).tolist()}; {mend}.")
    return x1 if plant.x1 is None else checks.held(view @ z)


def split_plant(plant: Dynamics | None) -> tuple[Any, Any]:
    """The parts of `plant` that vary with time, and the rest."""

    def varies(path: tuple, leaf: Any) -> bool:
        return isinstance(plant, Plant) and path[0].name == "params" and (is_signal(leaf) or leaf.ndim > 0)

    return eqx.partition(plant, jax.tree.map_with_path(varies, plant, is_leaf=is_signal), is_leaf=is_signal)


def plant_at(plant: Dynamics, t: Int[Array, "*steps"]) -> Dynamics:
    """The plant of step `t`, or of those steps. After its last step it stays as it is."""
    varying, fixed = split_plant(plant)
    return eqx.combine(jax.tree.map(lambda leaf: leaf[jnp.minimum(t, len(leaf) - 1)], varying), fixed)


def slopes_of(plant: Dynamics, x: Array, u: Array, model: LinearSystem) -> tuple[Array, Array]:
    """A and B at a point. Where an entry is not finite, as at the root of an empty tank, the `model` gives it."""
    A, B = jacobians(plant.step, x, u)
    return jnp.where(jnp.isfinite(A), A, model.A), jnp.where(jnp.isfinite(B), B, model.B)


def known_model(owner: str, model: Plant | None) -> Plant | None:
    if model is not None:
        checks.require_type("model", model, Plant, "a jonc.Plant")
    if signals_in(model):
        raise ValueError(f"{owner}'s model holds a signal, whose values it cannot know. Give numbers, or an array.")
    return model


def checked_plant(plant: Any, system: LinearSystem, horizon: int) -> TruePlant:
    """`plant`, if it has the states, the inputs and the outputs of the model `system`."""
    if not isinstance(plant, HiddenPlant):
        return _checked_dynamics(plant, system.state_size, system, horizon)
    n = plant.view.shape[1]
    checks.require_shape("view", plant.view.shape, (system.state_size, n), "a row for each state of the model")
    return eqx.tree_at(lambda hidden: hidden.plant, plant, _checked_dynamics(plant.plant, n, system, horizon))


def _checked_dynamics(plant: Any, N: int, system: LinearSystem, horizon: int) -> Dynamics:
    M = system.input_size
    if isinstance(plant, LinearSystem):
        meaning = "that of the model; a plant with other states goes in a jonc.HiddenPlant"
        checks.require_shape("the true plant's B", plant.B.shape, (N, M), meaning)
        if plant.C is not None:
            checks.require_shape("the true plant's C", plant.C.shape, (system.output_size, N), "the model's")
        return plant
    checks.require_type("plant", plant, Plant, "a jonc.LinearSystem, a jonc.Plant or a jonc.HiddenPlant")
    varying, fixed = split_plant(plant)
    for leaf in jax.tree.leaves(varying, is_leaf=is_signal):
        if not is_signal(leaf) and len(leaf) != horizon:
            raise ValueError(
                f"The plant's params must be scalars or lead with {horizon} steps, but one has shape {leaf.shape}. "
                "Put a constant array inside fn, with jax.tree_util.Partial."
            )
    for signal in signals_in(varying):
        signal.require_horizon(horizon)

    def one_step(leaf: Any) -> jax.ShapeDtypeStruct:
        return checks.like(leaf.shape) if is_signal(leaf) else checks.like(leaf.shape[1:], leaf.dtype)

    params = eqx.combine(jax.tree.map(one_step, varying, is_leaf=is_signal), fixed).params
    arguments = checks.like((N,)), checks.like((M,)), params
    try:
        moved = jax.eval_shape(lambda *arguments: jnp.asarray(plant.fn(*arguments)), *arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The plant's fn(x, u, params_t) fails for {N} states and {M} inputs: {error}") from error
    checks.require_shape("the value of the plant's fn", moved.shape, (N,), "the next state")
    fn = floats_as_arrays(plant.fn, *arguments)
    return plant if fn is plant.fn else eqx.tree_at(lambda plant: plant.fn, plant, fn)
