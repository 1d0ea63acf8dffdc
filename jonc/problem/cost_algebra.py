"""The fields of a quadratic cost, and those of sums, multiples and costs on outputs.

Each field may be constant, lead with time, or be a signal.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jonc import checks
from jonc.numerics.linalg import congruence, dot, matmul, matvec, quadratic_form
from jonc.numerics.solvers import solve_semidefinite
from jonc.problem.drawn import Drawn, Joint, Time, is_signal, signals_in
from jonc.problem.user_functions import as_pytree

Kind = TypeVar("Kind")
Fields = dict[str, Any]
# The rank of each field of `Quadratic` at one step, and whether it acts on the state or the input.
FIELDS = {
    "Q": (2, "state"),
    "target": (1, "state"),
    "R": (2, "input"),
    "linear": (1, "state"),
    "input_linear": (1, "input"),
    "constant": (0, "state"),
    "cross": (2, "both"),
}


def checked_field(name: str, value: Any) -> Any:
    rank = FIELDS[name][0]
    if is_signal(value):
        if len(value.shape) != rank:
            raise ValueError(f"The signal for {name} must draw {rank}-dimensional values, but has shape {value.shape}.")
        return value
    array = checks.real_array(name, value, ndim=(rank, rank + 1))
    if name in ("Q", "R"):
        checks.require_shape(f"each step's {name}", array.shape[-2:], (array.shape[-1],) * 2, "square")
        checks.require_semidefinite(name, array)
    return array


class _Part(NamedTuple):
    """A field, and its rank at one step."""

    value: Any
    rank: int

    @property
    def is_timed(self) -> bool:
        return eqx.is_array(self.value) and self.value.ndim > self.rank


class _Derived(Drawn):
    """A function of fields, of which at least one is a signal. Every signal among them gets the same key."""

    fn: Callable
    parts: tuple
    timed: tuple[bool, ...] = eqx.field(static=True)

    @property
    def is_joint(self) -> bool:
        return any(part.is_joint for part in self.inner)

    def start(self, key: PRNGKeyArray) -> list[PyTree]:
        return [part.start(key) if is_signal(part) else None for part in self.parts]

    def draw(self, state: list[PyTree], t: Time) -> tuple[list[PyTree], Array]:
        drawn = [
            part.draw(own, t) if is_signal(part) else (None, part[t] if timed else part)
            for part, own, timed in zip(self.parts, state, self.timed, strict=True)
        ]
        return [own for own, _ in drawn], self.fn(*(value for _, value in drawn))

    def require_horizon(self, horizon: int) -> None:
        super().require_horizon(horizon)
        if lengths := {len(part) for part, timed in zip(self.parts, self.timed, strict=True) if timed} - {horizon}:
            raise ValueError(f"The horizons disagree: the costs have {lengths.pop()} steps, where {horizon} are run.")


def _at_each_step(fn: Callable, *parts: _Part) -> Any:
    values, timed = tuple(part.value for part in parts), tuple(part.is_timed for part in parts)
    if not signals_in(values):
        return jax.vmap(fn, [0 if each else None for each in timed])(*values) if any(timed) else fn(*values)
    shapes = [None if x is None else checks.like(x.shape[each:]) for x, each in zip(values, timed, strict=True)]
    return _Derived(as_pytree(fn), values, timed, shape=jax.eval_shape(lambda *x: fn(*x), *shapes).shape)


def numbered(costs: Kind, side: int) -> Kind:
    """`costs`, each of whose signals can be drawn alike in several fields of a sum."""
    leaves, layout = jax.tree.flatten(costs, is_leaf=is_signal)
    return jax.tree.unflatten(
        layout,
        [
            Joint(leaf, side + (0 if leaf.is_joint else 2 + 2 * place), shape=leaf.shape) if is_signal(leaf) else leaf
            for place, leaf in enumerate(leaves)
        ],
    )


def added(*terms: Fields) -> Fields:
    """The fields of a sum of two `numbered` quadratics."""
    for name in ("Q", "R", "input_linear"):
        shapes = [term[name].shape[-1] for term in terms if term[name] is not None]
        if len(set(shapes)) > 1:
            raise ValueError(f"Costs whose {name} have {shapes[0]} and {shapes[1]} columns cannot be added.")

    def derived(fn: Callable, *names: str) -> Any:
        parts = [_Part(term[name], FIELDS[name][0]) for name in names for term in terms]
        return _at_each_step(fn, *parts) if any(part.value is not None for part in parts) else None

    fields = {name: derived(_plus, name) for name in ("Q", "R", "linear", "cross", "input_linear")}
    if fields["cross"] is not None:
        fields["input_linear"] = derived(_input_linear, "Q", "target", "cross", "input_linear")
    return fields | {
        "target": derived(_target, "Q", "target"),
        "constant": derived(_constant, "Q", "target", "constant"),
    }


def scaled(number: Array, given: Fields) -> Fields:
    fields = {name: given[name] for name in FIELDS}
    for name, field in fields.items():
        if field is not None and name != "target":
            fields[name] = _at_each_step(operator.mul, _Part(number, 0), _Part(field, FIELDS[name][0]))
    return fields


def on_outputs(C: Any, given: Fields) -> Fields:
    """With `c = C⁺y` and `r = y − Cc`, the cost is `(x − c)ᵀCᵀQC(x − c) − 2rᵀQC(x − c) + rᵀQr`."""
    C = checks.real_array("C", C, ndim=(2,))
    checks.require_shape("each step's Q", given["Q"].shape[-2:], (len(C), len(C)), "a row for each row of C")
    if checks.is_concrete(C):
        rows = np.linalg.norm(checks.to_host(C), axis=1, keepdims=True).clip(1e-300)
        back, reaches_all = checks.held(np.linalg.pinv(C / rows) / rows.T), np.linalg.matrix_rank(C / rows) == len(C)
    else:
        back, reaches_all = solve_semidefinite(matmul(C, C.T), C).T, False
    weight, y = (_Part(given[name], FIELDS[name][0]) for name in ("Q", "target"))
    fields = {"Q": _at_each_step(congruence, weight, _Part(C, 2)), "target": _at_each_step(matvec, _Part(back, 2), y)}
    for name, fn in () if reaches_all else (("linear", _missed_linear), ("constant", _missed_constant)):
        fields[name] = _at_each_step(fn, _Part(C, 2), _Part(back, 2), weight, y)
    return fields


def sum_of(fixed: tuple, x: Float[Array, " N"], u: Float[Array, " M"], varying: tuple) -> Float[Array, ""]:
    return eqx.combine(varying[0], fixed[0])(x, u) + eqx.combine(varying[1], fixed[1])(x, u)


def multiple_of(number: Array, fn: Callable, x: Array, u: Array, params: PyTree) -> Float[Array, ""]:
    return number * fn(x, u, params)


def _plus(*terms: Array | None) -> Array:
    return functools.reduce(operator.add, [term for term in terms if term is not None])


def _target(Q1: Array, Q2: Array, c1: Array, c2: Array) -> Float[Array, " N"]:
    """Where the two squares together are least."""
    return c1 + solve_semidefinite(Q1 + Q1.T + Q2 + Q2.T, matvec(Q2 + Q2.T, c2 - c1))


def _constant(Q1: Array, Q2: Array, c1: Array, c2: Array, *constants: Array | None) -> Float[Array, ""]:
    c = _target(Q1, Q2, c1, c2)
    return _plus(quadratic_form(Q1, c - c1), quadratic_form(Q2, c - c2), *constants)


def _input_linear(Q1: Array, Q2: Array, c1: Array, c2: Array, S1: Any, S2: Any, *linear: Any) -> Float[Array, " M"]:
    c = _target(Q1, Q2, c1, c2)
    return _plus(*linear, *(2 * matvec(S.T, c - own) for S, own in ((S1, c1), (S2, c2)) if S is not None))


def _missed_linear(C: Array, back: Array, Q: Array, y: Array) -> Float[Array, " N"]:
    return -matvec(C.T, matvec(Q + Q.T, y - matvec(C, matvec(back, y))))


def _missed_constant(C: Array, back: Array, Q: Array, y: Array) -> Float[Array, ""]:
    c = matvec(back, y)
    return quadratic_form(Q, y - matvec(C, c)) - dot(_missed_linear(C, back, Q, y), jnp.asarray(c))
