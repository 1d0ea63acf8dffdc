"""Sequences of costs `f_t(x, u)`."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jonc import checks
from jonc.checks import Numbers
from jonc.numerics.linalg import dot, matvec, off_zero
from jonc.problem import cost_algebra
from jonc.problem.cost_algebra import FIELDS, checked_field
from jonc.problem.curvature import Curvature
from jonc.problem.drawn import Drawn, is_signal, signals_in
from jonc.problem.system import LinearSystem
from jonc.problem.user_functions import as_pytree, floats_as_arrays, parameter_tree
from jonc.runtime.threads import tracing

Field = Numbers | Drawn  # constant, or leading with time, or a signal


class Costs(eqx.Module):
    """What `Quadratic` and `Cost` share. `costs.at(t)` is one step's cost, and is called as `cost(x, u)`."""

    convex: eqx.AbstractVar[bool]
    __array_ufunc__ = None  # makes `numpy_number * costs` call the methods below

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " N"], u: Float[Array, " M"]) -> Float[Array, ""]:
        """The value of one step's cost."""

    @abc.abstractmethod
    def _varies(self) -> PyTree:
        """A mask, shaped like this object, of the leaves that lead with time."""

    def __add__(self, other: "Costs") -> "Costs":
        if not isinstance(other, Costs):
            return NotImplemented
        if None not in (lengths := (self.horizon, other.horizon)) and lengths[0] != lengths[1]:
            raise ValueError(f"The horizons disagree: costs of {lengths[0]} and {lengths[1]} steps cannot be added.")
        terms = cost_algebra.numbered(self, 0), cost_algebra.numbered(other, 1)
        if isinstance(self, Quadratic) and isinstance(other, Quadratic):
            return Quadratic(**cost_algebra.added(*map(vars, terms)))
        varying, fixed = zip(*map(split_time, terms), strict=True)
        return Cost(Partial(cost_algebra.sum_of, fixed), varying, self.convex and other.convex)

    def __radd__(self, other: int) -> "Costs":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # `sum` starts from 0

    def __mul__(self, number: ArrayLike) -> "Costs":
        number = checks.positive("A number that multiplies costs", number, or_zero=True)
        if isinstance(self, Cost):
            return Cost(Partial(cost_algebra.multiple_of, number, self.fn), self.params, self.convex)
        return Quadratic(**cost_algebra.scaled(number, vars(self)))

    __rmul__ = __mul__

    def gradient(self, x: Float[Array, " N"], u: Float[Array, " M"]) -> tuple[Float[Array, " N"], Float[Array, " M"]]:
        """The gradient of one step's cost in the state and in the input."""
        return jax.grad(self, argnums=(0, 1))(*self.off_origin(jnp.asarray(x), jnp.asarray(u)))

    def curvature(self, x: Float[Array, " N"], u: Float[Array, " M"]) -> Curvature:
        (Q, S), (_, R) = jax.jacfwd(self.gradient, argnums=(0, 1))(x, u)
        return Curvature(Q, R, S)

    def off_origin(self, x: Float[Array, " N"], u: Float[Array, " M"]) -> tuple[Array, Array]:
        """The point at which to take slopes. Every run starts at 0, where that of `norm(u)**2` comes out as NaN."""
        return off_zero(x), off_zero(u)

    @property
    def horizon(self) -> int | None:
        """The number of steps, or None if no array leads with time."""
        pairs = zip(jax.tree.leaves(self, is_leaf=is_signal), jax.tree.leaves(self._varies()), strict=True)
        lengths = sorted({leaf.shape[0] for leaf, varies in pairs if varies and not is_signal(leaf)})
        if len(lengths) > 1:
            raise ValueError(f"The horizons of the costs' fields disagree: they lead with {lengths} steps.")
        return lengths[0] if lengths else None

    def at(self, t: Int[ArrayLike, "*steps"]) -> Self:
        """The cost of step `t`, counted from 0, or the costs of several steps."""
        varying, fixed = split_time(self)
        return eqx.combine(jax.tree.map(lambda leaf: leaf[t], varying), fixed)


class Quadratic(Costs):
    """The costs `eᵀQe + uᵀRu + 2 eᵀ cross u + linear·x + input_linear·u + constant`, where `e = x − target`.

    Each field is constant, or leads with a time axis, or is a signal inside a `Scenario`. `costs.at(t)` is one step's
    cost, which is called as `cost(x, u)`. Costs add and scale, and a sum of quadratics is a `Quadratic`.

    Args:
        Q: The weight on the state's error, [N, N], which is positive semidefinite.
        target: The set point, [N], or one number for every state.
        R: The weight on the input, [M, M]. The default, None, is 0.
        linear: A slope in the state, [N]. The default, None, is 0.
        input_linear: A price on the input, [M]. The default, None, is 0.
        constant: A number that is added. The default, None, is 0.
        cross: The cross term, [N, M], which must leave the whole convex. The default, None, is 0.

    Raises:
        ValueError: If a field has the wrong shape, or a weight is not positive semidefinite.

    Examples:
        >>> comfort = jonc.Quadratic([[1]], 21)
        >>> tariff = jonc.Quadratic([[0]], 0, input_linear=[[0.25], [0.5]])
        >>> float((comfort + 2 * tariff).at(1)(jnp.array([19.0]), jnp.array([3.0])))
        7.0
    """

    Q: Float[Array, "*T N N"]
    target: Float[Array, "*T N"]
    R: Float[Array, "*T M M"] | None
    linear: Float[Array, "*T N"] | None
    input_linear: Float[Array, "*T M"] | None
    constant: Float[Array, "*T"] | None
    cross: Float[Array, "*T N M"] | None
    convex: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        Q: Field,
        target: Field,
        R: Field | None = None,
        linear: Field | None = None,
        *,
        input_linear: Field | None = None,
        constant: Field | None = None,
        cross: Field | None = None,
    ) -> None:
        self.convex = True
        self.Q = checked_field("Q", Q)
        if not is_signal(target):
            given = checks.real_array("target", target)
            target = given if given.ndim else checks.broadcast(given, self.Q.shape[-1:])
        self.target = checked_field("target", target)
        self.R = None if R is None else checked_field("R", R)
        self.linear = None if linear is None else checked_field("linear", linear)
        self.input_linear = None if input_linear is None else checked_field("input_linear", input_linear)
        self.constant = None if constant is None else checked_field("constant", constant)
        self.cross = None if cross is None else checked_field("cross", cross)

    @staticmethod
    def on_outputs(C: Numbers, Q: Field, target: Field, R: Field | None = None) -> "Quadratic":
        """The cost `(Cx − target)ᵀ Q (Cx − target) + uᵀ R u`, as a `Quadratic` in the state.

        Args:
            C: The map from the state to the outputs, [P, N].
            Q: The weight on the outputs' error, [P, P]. It may lead with time or be a signal, as may the next two.
            target: The outputs' set point, a number or [P].
            R: The weight on the input, [M, M]. The default, None, charges nothing.

        Returns:
            The cost, whose `target` is the smallest state with those outputs.

        Examples:
            >>> cost = jonc.Quadratic.on_outputs([[1, 1]], [[2]], 3)
            >>> float(cost(jnp.array([1.0, 0.0]), jnp.zeros(1)))
            8.0
        """
        return Quadratic(**cost_algebra.on_outputs(C, vars(cost_algebra.numbered(Quadratic(Q, target), 0))), R=R)

    def __check_init__(self) -> None:
        self._require_size("state", self.Q.shape[-1], "to match Q")
        _ = self.horizon
        if self.cross is not None:
            if self.R is None:
                raise ValueError("cross needs an R, or the cost would fall without end.")
            checks.require_shape(
                "each step's cross", self.cross.shape[-2:], (self.Q.shape[-1], self.R.shape[-1]), "N by M"
            )
            if not signals_in(parts := (self.Q, self.cross, self.R)) and checks.is_concrete(parts):
                Q, S, R = (
                    np.broadcast_to(x, (*max((p.shape[:-2] for p in parts), key=len), *x.shape[-2:])) for x in parts
                )
                checks.require_semidefinite("[[Q, cross], [crossᵀ, R]]", checks.held(np.block([[Q, S], [S.mT, R]])))

    def __call__(self, x: Float[Array, " N"], u: Float[Array, " M"]) -> Float[Array, ""]:
        if self.horizon is not None:
            raise ValueError("These costs vary with time; call one step's, as in costs.at(t)(x, u).")
        x, u = jnp.asarray(x), jnp.asarray(u)
        error = x - self.target
        value = dot(error, matvec(self.Q, error))
        if self.R is not None:
            value += dot(u, matvec(self.R, u))
        if self.cross is not None:
            value += 2 * dot(error, matvec(self.cross, u))
        if self.linear is not None:
            value += dot(self.linear, x)
        if self.input_linear is not None:
            value += dot(self.input_linear, u)
        return value if self.constant is None else value + self.constant

    def gradient(self, x: Float[Array, " N"], u: Float[Array, " M"]) -> tuple[Float[Array, " N"], Float[Array, " M"]]:
        in_state = matvec(self.Q + self.Q.T, x - self.target)
        in_input = jnp.zeros_like(u) if self.R is None else matvec(self.R + self.R.T, u)
        if self.cross is not None:
            in_state = in_state + 2 * matvec(self.cross, u)
            in_input = in_input + 2 * matvec(self.cross.T, x - self.target)
        return (
            in_state if self.linear is None else in_state + self.linear,
            in_input if self.input_linear is None else in_input + self.input_linear,
        )

    def curvature(self, x: Float[Array, " N"], u: Float[Array, " M"]) -> Curvature:
        R = jnp.zeros((len(u), len(u))) if self.R is None else self.R + self.R.T
        return Curvature(self.Q + self.Q.T, R, None if self.cross is None else 2 * self.cross)

    def off_origin(self, x: Float[Array, " N"], u: Float[Array, " M"]) -> tuple[Array, Array]:
        return x, u

    def _varies(self) -> PyTree:
        def varies(path: tuple, leaf: Any) -> bool:
            return is_signal(leaf) or leaf.ndim > FIELDS[path[0].name][0]

        return jax.tree.map_with_path(varies, self, is_leaf=is_signal)

    def _require_size(self, side: str, size: int, reason: str) -> None:
        for name, (rank, acts_on) in FIELDS.items():
            field = getattr(self, name)
            if field is not None and rank and acts_on == side:
                checks.require_shape(f"each step's {name}", field.shape[-rank:], (size,) * rank, reason)


class Cost(Costs):
    """Costs that any JAX function gives. Like `Quadratic`, they add and scale, and `costs.at(t)` is one step's.

    Args:
        fn: A function `fn(x, u, params_t)` that returns a scalar. Constants that you sweep or differentiate belong in
            it, as a `jax.tree_util.Partial` or an Equinox module.
        params: A pytree, each of whose leaves leads with time or, inside a `Scenario`, is a signal. The default is
            None.
        convex: Whether the cost is convex in (x, u). An oracle's gap is then certified, and `MPC` and `ForecastLQR`
            need it. The default is False.

    Raises:
        TypeError: If `fn` cannot be called.

    Examples:
        >>> costs = jonc.Cost(lambda x, u, aim: jnp.sum((x - aim) ** 4), np.arange(10.0), convex=True)
        >>> float(costs.at(2)(jnp.zeros(1), jnp.zeros(1)))
        16.0
    """

    fn: Callable[[Array, Array, PyTree], Array]
    params: PyTree
    convex: bool = eqx.field(static=True)

    def __init__(
        self, fn: Callable[[Array, Array, PyTree], Array], params: PyTree = None, convex: bool = False
    ) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function fn(x, u, params_t), but got {type(fn).__name__}.")
        self.fn, self.convex = as_pytree(fn), bool(convex)
        self.params = parameter_tree(params, scalars=False)

    def __check_init__(self) -> None:
        _ = self.horizon

    def __call__(self, x: Float[Array, " N"], u: Float[Array, " M"]) -> Float[Array, ""]:
        return jnp.asarray(self.fn(x, u, self.params), float)

    def _varies(self) -> PyTree:
        return jax.tree.map_with_path(lambda path, _: path[0].name == "params", self, is_leaf=is_signal)


def split_time(costs: Costs) -> tuple[Any, Any]:
    """The parts of `costs` that vary with time, and the rest. `eqx.combine` joins them."""
    return eqx.partition(costs, costs._varies(), is_leaf=is_signal)


def blank_step(costs: Costs) -> Costs:
    """One step's cost with every array zeroed: the costs' shape, without their values."""
    varying, fixed = split_time(costs)

    def blank(leaf: Any) -> np.ndarray:
        return np.zeros(leaf.shape, checks.precision()) if is_signal(leaf) else np.zeros(leaf.shape[1:], leaf.dtype)

    return blanked(eqx.combine(jax.tree.map(blank, varying, is_leaf=is_signal), fixed))


def blanked(cost: Costs) -> Costs:
    zeros: Callable = jnp.zeros if tracing() else lambda *form: jax.device_put(np.zeros(*form))  # compiling nothing
    return jax.tree.map(lambda leaf: zeros(leaf.shape, jax.typeof(leaf).dtype) if eqx.is_array(leaf) else leaf, cost)


def with_numbers_as_arrays(costs: Any, system: LinearSystem) -> Any:
    """`costs`, with the Python floats inside its function as arrays, so that new values compile nothing."""
    if not isinstance(costs, Cost):
        return costs
    point = [checks.like((size,)) for size in system.B.shape]
    fn = floats_as_arrays(costs.fn, *point, getattr(blank_step(costs), "params", None))
    return costs if fn is costs.fn else eqx.tree_at(lambda costs: costs.fn, costs, fn)


def check_costs(costs: Costs, sizes: tuple[int, ...], *, one_step: bool = False) -> None:
    """Require costs that suit a plant of these `sizes`, N and M."""
    checks.require_type("costs", costs, Costs, "a jonc.Quadratic or a jonc.Cost")
    N, M = sizes
    if isinstance(costs, Quadratic):
        costs._require_size("state", N, f"the plant has {N} states")
        costs._require_size("input", M, f"the plant has {M} inputs")
        return
    try:
        value = jax.eval_shape(lambda: (costs if one_step else blank_step(costs))(jnp.zeros(N), jnp.zeros(M)))
    except (TypeError, ValueError) as error:
        raise ValueError(f"The cost's fn(x, u, params_t) fails for {N} states and {M} inputs: {error}") from error
    checks.require_shape("the value of the cost's fn", value.shape, (), "a scalar")
