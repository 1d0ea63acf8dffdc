"""Limits on states and inputs that hold, around any controller: a command governor.

    write the inner controller's input as u = −Kx + r
    apply the nearest r for which (x, r) is admissible, which is to say that holding r would keep the limits for ever

The admissible set is invariant, so the last r is always admissible. A new one is taken only after it has been checked,
so the guarantee rests on that check, and not on the projection.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jonc import checks, limits
from jonc.checks import Numbers
from jonc.controllers.controller import Controller, Setup, Step, require_state
from jonc.controllers.wrappers.projection import active_rows
from jonc.controllers.wrappers.wrapper import Wrapped, Wrapper
from jonc.gains import admissible
from jonc.gains.lqr import host_lqr, host_matrices, lqr_gain, require_stabilising, spectral_radius
from jonc.numerics.linalg import dot, epsilon, frozen, largest, matmul, matvec
from jonc.numerics.solvers import semidefinite_inverse
from jonc.problem.polytopes import Limits, Polytope, check_limits, inequalities
from jonc.problem.sets import Box, ConvexSet, check_set
from jonc.problem.system import LinearSystem
from jonc.runtime.memo import remembered
from jonc.status import Status, flag

_DECAY = 0.97  # of every mode in each step, under the gain that stands in for an LQR gain that is too slow


class _Set(eqx.Module):
    """`on_state @ x + on_offset @ r ≤ bound`. Each row is scaled so that `on_offset @ root` has length 1 or 0."""

    on_state: Float[Array, "rows N"]
    on_offset: Float[Array, "rows M"]
    bound: Float[Array, " rows"]
    rounding: Float[Array, " rows"]
    root: Float[Array, "M M"]  # `root @ rootᵀ` is the inverse of the metric
    centre: Float[Array, " M"]
    far: Float[Array, " M"]  # a request is cut back to this first, so that its size does not swamp the answer
    drift: Float[Array, " N"]
    edge: Float[Array, " N"]  # a state beyond this nears the end of the range that the set covers

    def holds(self, x: Float[Array, " N"], r: Float[Array, " M"], margins: float) -> Bool[Array, ""]:
        """Whether (x, r) lies inside by this many times the rounding of each row."""
        excess = dot(self.on_state, x) + dot(self.on_offset, r) - self.bound + margins * self.rounding
        return ~largest(~(excess <= 0))

    def nearest(self, x: Float[Array, " N"], wanted: Float[Array, " M"]) -> Float[Array, " M"]:
        """The projection of `wanted`, with the derivatives of the face that it lands on."""
        rows, bound = frozen(self), frozen(self.bound - 3 * self.rounding)
        room = bound - dot(rows.on_state, frozen(x)) - dot(rows.on_offset, frozen(wanted))
        data = jnp.column_stack([rows.on_state, rows.on_offset, bound])
        normals, face = active_rows(matmul(rows.on_offset, rows.root), room, rows.rounding, data)
        back = matmul(rows.root, matmul(normals.T, semidefinite_inverse(matmul(normals, normals.T))))
        r = wanted
        for _ in range(2):  # the second pass removes the rounding of the first
            r = r - matvec(back, dot(face[:, :-1], jnp.concatenate([x, r])) - face[:, -1])
        return r


class _Governor(eqx.Module):
    system: LinearSystem
    offset: Float[Array, " M"]  # the last r
    unsafe: Bool[Array, ""]


class Safe(Wrapper):
    """A command governor: it changes `inner`'s input as little as it takes to keep the limits under every disturbance.

    The guarantee needs an exact model, an exact state and an admissible start. It is built on the host, for this plant
    and precision, and keeps the plant's own limits too. `inner` is told the input that was applied, so it does not wind
    up.

    Args:
        system: The plant, with at most 16 states and 6 inputs.
        inner: Any controller.
        disturbances: A bounded convex set that holds every disturbance.
        states: A `Box` or a `Polytope` to keep the state in. The default is None.
        inputs: Likewise for the input. The default is None.
        gain: The gain that holds the state when the governor steps in, [M, N]. The default, None, is the LQR gain, or a
            faster one if that settles too slowly.

    Raises:
        ValueError: If the limits cannot be kept under such disturbances, or the plant has `rate_limits`. A run with a
            `delay` is refused too.

    Examples:
        >>> system = jonc.LinearSystem([[0.5]], [[1.0]])
        >>> safe = jonc.Safe(system, jonc.Affine([[0]], 9), states=jonc.Box(-1, 1), disturbances=jonc.Box(-0.1, 0.1))
        >>> bool(jonc.rollout(system, safe, jonc.Quadratic([[1]], 0), np.full((9, 1), 0.1)).states.max() <= 1)
        True
    """

    inner: Controller
    gain: Float[Array, "M N"] = eqx.field(metadata=checks.FIXED)
    disturbances: ConvexSet = eqx.field(metadata=checks.FIXED)
    _set: _Set = eqx.field(repr=False, metadata=checks.FIXED)
    _fallback: Box | None = eqx.field(repr=False, metadata=checks.FIXED)  # limits the input outside the set
    _plant: tuple[Array, Array] = eqx.field(repr=False, metadata=checks.FIXED)
    _actuators: ConvexSet | None = eqx.field(repr=False, metadata=checks.FIXED)

    def __init__(
        self,
        system: LinearSystem,
        inner: Controller,
        *,
        disturbances: ConvexSet,
        states: Limits | None = None,
        inputs: Limits | None = None,
        gain: Numbers | None = None,
    ) -> None:
        with jax.ensure_compile_time_eval():
            A, B = host_matrices(system, "Safe")
            _require_no_lag(system, 0)
            checks.require_concrete("Safe", disturbances, states, inputs, gain, system.limits)
            limits.require_at_most("The number of states for Safe", len(A), admissible.MOST_STATES)
            limits.require_at_most("The number of inputs for Safe", B.shape[1], admissible.MOST_INPUTS)
            check_set("disturbances", disturbances, len(A))
            if not any(np.isfinite(x).any() for x in jax.tree.leaves((states, inputs, system.limits))):
                raise ValueError("Safe has nothing to keep; give states=, inputs= or both.")
            first = lqr_gain(system) if gain is None else checks.real_array("gain", gain, ndim=(2,))
            require_stabilising("gain", system, first)
            self.gain, self._set = _built(A, B, first, (states, inputs, system.limits, disturbances), gain is None)
        self.inner, self.disturbances, self._plant = inner, disturbances, (system.A, system.B)
        self._actuators = system.limits
        # Cutting the input could only keep an unstable plant from coming back.
        self._fallback = inputs if isinstance(inputs, Box) and spectral_radius(A) < 1 else None

    @property
    def admissible(self) -> Polytope:
        """The admissible pairs, as one vector (x, r)."""
        return Polytope(jnp.hstack([self._set.on_state, self._set.on_offset]), self._set.bound)

    def check(self, setup: Setup) -> None:
        require_state(self, setup)
        _require_no_lag(setup.system, setup.delay or setup.ahead)
        now = setup.system.A, setup.system.B
        checks.require_shape("the plant's B", now[1].shape, self._plant[1].shape, "that for which Safe was built")
        if checks.is_concrete(now, self._plant) and not all(map(np.array_equal, now, self._plant)):
            raise ValueError("Safe was built for another A or B. Build it for this model; a true plant goes in plant=.")
        both = self._actuators, setup.system.limits
        if setup.centred and all(both) and checks.is_concrete(both) and not _alike(*both):
            raise ValueError(
                "Safe keeps the limits of the plant that it was built for; inside Centred, give it limits - u."
            )
        if self.gain.dtype.itemsize > checks.precision().itemsize:
            raise ValueError("Safe was built in float64, so its margins do not cover float32; build it again.")
        self.inner.check(setup)

    def init(self, setup: Setup, key: PRNGKeyArray) -> Wrapped[_Governor]:
        # The first r must be admissible too, or the guarantee would rest on the projection of the first request.
        region, x = self._set, setup.x1
        first = region.nearest(x, region.centre)
        first = jnp.where(region.holds(x, first, 1), first, region.centre)
        return Wrapped(_Governor(setup.system, first, jnp.array(False)), self.inner.init(setup, key))

    def act(self, state: Wrapped[_Governor], x: Float[Array, " N"]) -> Float[Array, " M"]:
        region, last, feedback = self._set, state.own.offset, matvec(self.gain, x)
        asked = jnp.asarray(self.inner.act(state.inner, x), float)
        checks.require_shape("the inner controller's input", asked.shape, last.shape, "M inputs")
        wanted = jnp.where(largest(jnp.isnan(asked)), last, jnp.clip(asked + feedback, -region.far, region.far))
        nearest = region.nearest(x, wanted)
        accepted, kept = region.holds(x, nearest, 1), region.holds(x, last, -2)
        u = jnp.where(accepted, nearest, jnp.where(kept, last, region.centre)) - feedback
        return u if self._fallback is None else jnp.where(accepted | kept, u, self._fallback.project(u))

    def update(self, state: Wrapped[_Governor], step: Step) -> Wrapped[_Governor]:
        own, region = state.own, self._set
        # A recovered r is off by rounding. It is kept only if it passes the check, so that errors never build up.
        offset, w = step.u + matvec(self.gain, step.x), step.next_x - own.system.step(step.x, step.u)
        expected = ~largest(~(jnp.abs(w - self.disturbances.project(w)) <= 2 * region.drift))
        unsafe = own.unsafe | ~expected | ~region.holds(step.x, offset, -3) | largest(jnp.abs(step.x) > region.edge)
        offset = jnp.where(region.holds(step.x, offset, 1), offset, own.offset)
        return Wrapped(dataclasses.replace(own, offset=offset, unsafe=unsafe), self.inner.update(state.inner, step))

    def status(self, state: Wrapped[_Governor]) -> Int[Array, ""]:
        return super().status(state) | flag(state.own.unsafe, Status.UNSAFE)


def _alike(first: Any, second: Any) -> bool:
    (ours, layout), (theirs, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    return len({layout, other}) == 1 and all(
        np.allclose(a, b, rtol=1e-3, atol=0) for a, b in zip(ours, theirs, strict=True)
    )


def _require_no_lag(system: LinearSystem, delay: int) -> None:
    if delay or system.rate_limits is not None:
        raise ValueError(
            f"Safe cannot keep its guarantee under {'a delay' if delay else 'rate_limits'}, since its input may not be "
            "applied at once. Write the late or slow inputs as states of the plant, or use MPC's soft limits."
        )


@remembered
def _built(A: Any, B: Any, gain: Array, regions: tuple, may_redesign: bool) -> tuple[Float[Array, "M N"], _Set]:
    try:
        return gain, _admissible(A, B, checks.to_host(gain), *regions)
    except admissible.TooSlow:
        if not may_redesign or (found := host_lqr(A / _DECAY, B / _DECAY, np.eye(len(A)), np.eye(B.shape[1]))) is None:
            raise
    gain = checks.held(found[0])
    return gain, _admissible(A, B, checks.to_host(gain), *regions)


def _admissible(A: np.ndarray, B: np.ndarray, K: np.ndarray, states: Any, inputs: Any, actuators: Any, W: Any) -> _Set:
    N, M = B.shape
    both = _rows("inputs", "u", inputs, M), _rows("the plant's limits", "u", actuators, M)
    on_inputs = admissible.Rows(
        np.vstack([r.a for r in both]), np.append(both[0].b, both[1].b), both[0].names + both[1].names
    )
    found = admissible.admissible_set(A, B, K, _rows("states", "x", states, N), on_inputs, _support(W), epsilon())

    # Distance is how far the steady state moves. Offsets that do not move it are charged a little.
    G = np.linalg.solve(np.eye(N) - A + B @ K, B)
    effect = np.where(G.any(axis=0), np.linalg.norm(G, axis=0), 1 / found.extent[N:])
    values, vectors = np.linalg.eigh((G / effect).T @ (G / effect))
    root = vectors / effect[:, None] / np.sqrt(np.maximum(values, 1e-6 * values[-1]) if values[-1] > 0 else 1)
    lengths = np.linalg.norm(found.a[:, N:] @ root, axis=1)
    sizes = np.abs(found.a) @ found.extent
    lengths = np.where(np.abs(found.a[:, N:]) @ found.extent[N:] > 1e-14 * sizes, lengths, sizes)
    rows = (
        found.a[:, :N] / lengths[:, None],
        found.a[:, N:] / lengths[:, None],
        found.b / lengths,
        found.rounding / lengths,
    )
    return _Set(*map(checks.held, (*rows, root, found.centre, 50 * found.extent[N:], found.drift, 0.9 * found.edge)))


def _rows(name: str, letter: str, region: Any, size: int) -> admissible.Rows:
    if region is not None:
        check_limits(name, region, size)
    H, h = map(checks.to_host, inequalities(region, size))
    if isinstance(region, Box):
        names = [
            f"{letter}[{i % size}] {'≤' if i < size else '≥'} {bound if i < size else -bound:g}"
            for i, bound in enumerate(h)
        ]
    else:
        names = [f"in row {index} of {name}" for index in range(len(h))]
    return admissible.Rows(H, h, names)


def _support(region: ConvexSet) -> admissible.Support:
    if isinstance(region, Box):
        low, high = checks.to_host(region.low), checks.to_host(region.high)
        return lambda rows: np.where(rows > 0, rows * high, rows * low).sum(axis=1)
    extremes = jax.jit(jax.vmap(region.extreme_point))

    def support(rows: np.ndarray) -> np.ndarray:
        directions = rows / np.abs(rows).max(axis=1, keepdims=True).clip(1e-300)
        return (rows * checks.to_host(extremes(checks.held(directions)))).sum(axis=1)

    return support
