"""The plant `x[t+1] = A x[t] + B u[t] + w[t]`, which measures `y[t] = C x[t] + v[t]`."""

from typing import Any, Literal, NamedTuple, Protocol, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jonc import checks
from jonc.checks import Numbers
from jonc.numerics.exponential import expm
from jonc.numerics.linalg import matmul, matvec, ratio
from jonc.problem.fitting import least_squares
from jonc.problem.sets import Box, ConvexSet, check_set


class StateSpace(Protocol):
    """What python-control's and SciPy's state-space objects share."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dt: float | bool | None


class LinearSystem(eqx.Module):
    """The discrete-time plant `x[t+1] = A x[t] + B u[t] + w[t]`, with N states and M inputs.

    The matrices may be lists, or NumPy, JAX or SciPy sparse arrays.

    Args:
        A: The state matrix, [N, N].
        B: The input matrix, [N, M].
        limits: The set at which the actuators saturate. The default is None.
        C: The sensors, [P, N]. A controller then sees `C x` in place of the state. The default is None.
        rate_limits: A `Box` that holds `u[t] − u[t−1]`, starting from the run's `u0`. The default is None.

    Raises:
        ValueError: If the shapes disagree, or a number is not finite.

    Examples:
        >>> cart = jonc.LinearSystem([[1, 0.5], [0, 1]], [[0], [0.5]], limits=jonc.Box(-1, 1), C=[[1, 0]])
        >>> cart.step([0, 2], cart.saturate(jnp.array([3.0]))).tolist()
        [1.0, 2.5]
    """

    A: Float[Array, "N N"]
    B: Float[Array, "N M"]
    limits: ConvexSet | None
    C: Float[Array, "P N"] | None
    rate_limits: Box | None = None

    def __init__(
        self,
        A: Numbers,
        B: Numbers,
        *,
        limits: ConvexSet | None = None,
        C: Numbers | None = None,
        rate_limits: Box | None = None,
    ) -> None:
        A, B = _matrices(A, B)
        if limits is not None:
            check_set("limits", limits, B.shape[1], bounded=False)
        if C is not None:
            C = checks.real_array("C", C, ndim=(2,))
            checks.require_shape("C", C.shape, (len(C), len(A)), "one column for each state of A")
        if rate_limits is not None:
            _check_rates(rate_limits, B.shape[1])
        self.A, self.B, self.limits, self.C, self.rate_limits = A, B, limits, C, rate_limits

    @classmethod
    def from_continuous(
        cls,
        A: Numbers,
        B: Numbers,
        dt: ArrayLike,
        *,
        limits: ConvexSet | None = None,
        C: Numbers | None = None,
        rate_limits: Box | None = None,
    ) -> "LinearSystem":
        """Sample the plant `dx/dt = A x + B u`, with the input held between samples.

        Args:
            A: The state matrix, [N, N].
            B: The input matrix, [N, M].
            dt: The sampling period.
            limits: The set at which the actuators saturate. The default is None.
            C: The sensors, [P, N]. The default is None.
            rate_limits: A `Box` on the input's change in one step. The default is None.

        Returns:
            The plant, in discrete time.

        Raises:
            ValueError: If the plant overflows within one step.

        Examples:
            >>> jonc.LinearSystem.from_continuous([[0, 1], [0, 0]], [[0], [1]], dt=1).B.round(3).tolist()
            [[0.5], [1.0]]
        """
        checked, step = _matrices(A, B), checks.positive("dt", dt)
        N, M = checked[1].shape
        if checks.is_concrete(checked, step):  # from the numbers as given, in float64, which stiff plants need
            both = np.hstack([checks.to_host(A), checks.to_host(B)])
            flow = scipy.linalg.expm(np.pad(both, ((0, M), (0, 0))) * checks.to_host(dt))
            if not np.isfinite(flow).all():
                raise ValueError(f"The plant overflows within one step of dt = {dt}; use a shorter dt.")
        else:
            flow = expm(jnp.pad(jnp.hstack(checked), ((0, M), (0, 0))) * step)
        return cls(flow[:N, :N], flow[:N, N:], limits=limits, C=C, rate_limits=rate_limits)

    @classmethod
    def from_statespace(
        cls,
        sys: StateSpace,
        *,
        dt: float | None = None,
        limits: ConvexSet | None = None,
        outputs: bool = False,
        rate_limits: Box | None = None,
    ) -> "LinearSystem":
        """Take a plant from python-control or `scipy.signal`.

        Args:
            sys: A state-space object, in continuous or discrete time.
            dt: The sampling period, which a continuous one needs. The default is None.
            limits: The set at which the actuators saturate. The default is None.
            outputs: Whether to take its C too. The default is False.
            rate_limits: A `Box` on the input's change in one step. The default is None.

        Returns:
            The plant, in discrete time.

        Raises:
            ValueError: If `dt` is missing or disagrees, or if `outputs` meets a D that is not 0.

        Examples:
            >>> import scipy.signal
            >>> jonc.LinearSystem.from_statespace(scipy.signal.lti([1], [1, 1, 1]).to_ss(), dt=0.1).state_size
            2
        """
        if not all(hasattr(sys, name) for name in ("A", "B", "dt")):
            raise TypeError(
                f"sys must be a state-space object, but got {type(sys).__name__}; "
                "convert it with control.ss(sys) or sys.to_ss()."
            )
        if sys.dt is None and hasattr(sys, "isctime"):  # for SciPy, None means continuous
            raise ValueError(
                "sys has dt=None, so its time is unspecified; set sys.dt to 0 if it is continuous, or True."
            )
        if outputs and np.any(sys.D):
            raise ValueError("sys has a D that is not 0, but an output is measured before its input is chosen; drop D.")
        C = sys.C if outputs else None
        if not sys.dt:
            if dt is None:
                raise ValueError("sys is in continuous time; pass dt=, the sampling period.")
            return cls.from_continuous(sys.A, sys.B, dt, limits=limits, C=C, rate_limits=rate_limits)
        if dt is not None and sys.dt is not True and not np.isclose(dt, sys.dt, atol=0):
            raise ValueError(f"sys is already discrete, with a period of {sys.dt}; leave out dt={dt}.")
        return cls(sys.A, sys.B, limits=limits, C=C, rate_limits=rate_limits)

    @overload
    @classmethod
    def fit(
        cls,
        states: Numbers,
        inputs: Numbers,
        *,
        limits: ConvexSet | None = ...,
        intercept: bool = ...,
        full: Literal[False] = ...,
    ) -> "LinearSystem": ...

    @overload
    @classmethod
    def fit(
        cls,
        states: Numbers,
        inputs: Numbers,
        *,
        limits: ConvexSet | None = ...,
        intercept: bool = ...,
        full: Literal[True],
    ) -> "Fit": ...

    @classmethod
    def fit(
        cls,
        states: Numbers,
        inputs: Numbers,
        *,
        limits: ConvexSet | None = None,
        intercept: bool = False,
        full: bool = False,
    ) -> "LinearSystem | Fit":
        """The least-squares A and B for logs of the whole state. For logs of sensors, use `identify`.

        The states should be measured well, since noise on them biases A toward 0.

        Args:
            states: One log, [T+1, N], or a list of several.
            inputs: The inputs of each, [T, M]. They must vary apart from any feedback.
            limits: The actuators' limits, for the plant that is returned. The default is None.
            intercept: Whether to fit a constant too, as a log around an operating point needs. The default is False,
                which warns where the lack of one biases the fit.
            full: Whether to return the intercept and the standard errors as well. The default is False.

        Returns:
            The plant or, with `full`, its `.system` and `.intercept`, with `.A_error`, `.B_error` and
            `.intercept_error`. The intercept is a constant disturbance.

        Raises:
            ValueError: If the logs do not determine A and B, as judged against the fit's own residual.

        Examples:
            >>> found = jonc.LinearSystem.fit([[0], [2], [2], [5], [3.5]], [[1], [0], [3], [0]], intercept=True)
            >>> found.A.round(2).tolist(), found.B.round(2).tolist()
            ([[0.5]], [[1.0]])
        """
        found, spread, _ = least_squares(states, inputs, intercept)
        (A, B, constant), errors = (np.split(each, [len(found), -1], axis=1) for each in (found, spread))
        system = cls(A, B, limits=limits)
        return Fit(system, constant[:, 0], errors[0], errors[1], errors[2][:, 0]) if full else system

    @property
    def state_size(self) -> int:
        return self.B.shape[-2]

    @property
    def input_size(self) -> int:
        return self.B.shape[-1]

    @property
    def output_size(self) -> int:
        return self.state_size if self.C is None else self.C.shape[-2]

    def saturate(self, u: Float[Array, " M"], last: Float[Array, " M"] | None = None) -> Float[Array, " M"]:
        """The input that the actuators apply when asked for `u`. Given the `last` one, the rate limits hold too."""
        u = u if self.limits is None else self.limits.project(u)
        if self.rate_limits is None or last is None:
            return u
        move = self.rate_limits.project(wanted := u - last)
        if not isinstance(self.limits, Box | None):  # only a straight move is sure to stay within any convex set
            move = wanted * jnp.where(wanted == 0, 1, ratio(move, wanted)).min()
        return self.saturate(last + move)

    def step(self, x: Float[Array, " N"], u: Float[Array, " M"], w: Float[ArrayLike, "*N"] = 0.0) -> Float[Array, " N"]:
        """The next state, `A x + B u + w`, from `x` under the input `u`, as applied, and the disturbance `w`."""
        return matvec(self.A, jnp.asarray(x)) + matvec(self.B, jnp.asarray(u)) + jnp.asarray(w)

    def measure(self, x: Float[Array, " N"]) -> Float[Array, " P"]:
        """The outputs `C x` of the state `x`, with no noise."""
        return jnp.asarray(x) if self.C is None else matvec(self.C, jnp.asarray(x))

    def closed_loop(self, gain: Float[Array, "*bank M N"]) -> Float[Array, "*bank N N"]:
        """The matrix `A − B K` for this `gain`, or for a stack of them."""
        return self.A - matmul(self.B, jnp.asarray(gain))

    def perturbed(self, error: ArrayLike, key: PRNGKeyArray) -> "LinearSystem":
        """This plant, with each entry of A and B off by a share that `key` draws evenly from ±`error`."""
        error, N = checks.positive("error", error, or_zero=True), self.state_size
        shares = jax.random.uniform(checks.random_key(key), (N, N + self.input_size), jnp.float32, -1, 1)
        both = jnp.hstack([self.A, self.B]) * (1 + error * shares)
        return LinearSystem(both[:, :N], both[:, N:], limits=self.limits, C=self.C, rate_limits=self.rate_limits)


class Fit(NamedTuple):
    """What `LinearSystem.fit` returns with `full=True`."""

    system: LinearSystem
    intercept: Float[np.ndarray, " N"]
    A_error: Float[np.ndarray, "N N"]
    B_error: Float[np.ndarray, "N M"]
    intercept_error: Float[np.ndarray, " N"]


def check_system(system: LinearSystem) -> None:
    checks.require_type("system", system, LinearSystem, "a jonc.LinearSystem")


def initial_state(system: LinearSystem, x1: Any) -> Float[Array, " N"]:
    """`x1` as a checked array; None is the origin."""
    check_system(system)
    N = system.state_size
    state = checks.held(np.zeros(N)) if x1 is None else checks.real_array("x1", x1)
    checks.require_shape("x1", state.shape, (N,), "one entry for each state")
    return state


def initial_input(u0: Any, system: LinearSystem, plant: Any = None) -> Float[Array, " M"] | None:
    """`u0` as a checked array, which the actuators of the model and of a linear true `plant` can hold."""
    if u0 is None:
        return None
    u = checks.real_array("u0", u0, ndim=(0, 1))
    if u.ndim:
        checks.require_shape("u0", u.shape, (system.input_size,), "one entry for each input")
    u = checks.broadcast(u, (system.input_size,))
    for each in system, plant:
        if isinstance(each, LinearSystem) and each.limits is not None and checks.is_concrete(each.limits, u):
            with jax.ensure_compile_time_eval():
                if not np.allclose(each.limits.project(u), u, atol=0):
                    raise ValueError(f"u0 is {checks.to_host(u).tolist()}, which is outside the actuators' limits.")
    return u


def _check_rates(rates: Box, inputs: int) -> None:
    checks.require_type("rate_limits", rates, Box, "a jonc.Box on the change of the input in one step")
    check_set("rate_limits", rates, inputs, bounded=False)
    if checks.is_concrete(rates) and ((np.asarray(rates.low) > 0).any() or (np.asarray(rates.high) < 0).any()):
        raise ValueError("rate_limits must hold 0, so that an input can stay as it is, as in jonc.Box(-0.1, 0.1).")


def _matrices(A: Any, B: Any) -> tuple[Array, Array]:
    A, B = checks.real_array("A", A, ndim=(2,)), checks.real_array("B", B, ndim=(2,))
    checks.require_shape("A", A.shape, (len(A), len(A)), "square")
    if len(B) != len(A) == B.shape[1]:
        raise ValueError(f"B must have shape {B.shape[::-1]}, a row for each state, but has {B.shape}; transpose it.")
    checks.require_shape("B", B.shape, (len(A), B.shape[1]), "one row for each state of A")
    return A, B
