"""The plant `x[t+1] = A x[t] + B u[t] + w[t]`, which measures `y[t] = C x[t] + v[t]`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jonc import checks
from jonc.numerics.exponential import expm
from jonc.numerics.linalg import matmul, matvec
from jonc.problem.fitting import least_squares
from jonc.problem.sets import ConvexSet, check_set


class LinearSystem(eqx.Module):
    """A discrete-time plant with N states and M inputs.

    With `limits`, its actuators saturate at that set. With `C`, a controller sees P outputs, and not the state.
    """

    A: Float[Array, "N N"]
    B: Float[Array, "N M"]
    limits: ConvexSet | None
    C: Float[Array, "P N"] | None

    def __init__(self, A: Any, B: Any, *, limits: ConvexSet | None = None, C: Any = None) -> None:
        A, B = _matrices(A, B)
        if limits is not None:
            check_set("limits", limits, B.shape[1], bounded=False)
        if C is not None:
            C = checks.real_array("C", C, ndim=(2,))
            checks.require_shape("C", C.shape, (len(C), len(A)), "one column for each state of A")
        self.A, self.B, self.limits, self.C = A, B, limits, C

    @classmethod
    def from_continuous(
        cls, A: Any, B: Any, dt: ArrayLike, *, limits: ConvexSet | None = None, C: Any = None
    ) -> "LinearSystem":
        """Sample `dx/dt = A x + B u` every `dt`, with the input held in between."""
        checked, step = _matrices(A, B), checks.positive("dt", dt)
        N, M = checked[1].shape
        if checks.is_concrete(checked, step):  # from the numbers as given, in float64, which stiff plants need
            both = np.hstack([checks.to_host(A), checks.to_host(B)])
            flow = scipy.linalg.expm(np.pad(both, ((0, M), (0, 0))) * checks.to_host(dt))
            if not np.isfinite(flow).all():
                raise ValueError(f"The plant overflows within one step of dt = {dt}; use a shorter dt.")
        else:
            flow = expm(jnp.pad(jnp.hstack(checked), ((0, M), (0, 0))) * step)
        return cls(flow[:N, :N], flow[:N, N:], limits=limits, C=C)

    @classmethod
    def from_statespace(
        cls, sys: Any, *, dt: float | None = None, limits: ConvexSet | None = None, outputs: bool = False
    ) -> "LinearSystem":
        """Take A and B, and with `outputs` C, from a python-control or `scipy.signal` state-space object.

        A continuous one needs `dt`.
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
            return cls.from_continuous(sys.A, sys.B, dt, limits=limits, C=C)
        if dt is not None and sys.dt is not True and not np.isclose(dt, sys.dt, atol=0):
            raise ValueError(f"sys is already discrete, with a period of {sys.dt}; leave out dt={dt}.")
        return cls(sys.A, sys.B, limits=limits, C=C)

    @classmethod
    def fit(cls, states: Any, inputs: Any, *, limits: ConvexSet | None = None) -> "LinearSystem":
        """The least-squares A and B for one log, `states` [T+1, N] and `inputs` [T, M], or for a list of logs."""
        return cls(*least_squares(states, inputs), limits=limits)

    @property
    def state_size(self) -> int:
        return self.B.shape[-2]

    @property
    def input_size(self) -> int:
        return self.B.shape[-1]

    @property
    def output_size(self) -> int:
        return self.state_size if self.C is None else self.C.shape[-2]

    def saturate(self, u: Float[Array, " M"]) -> Float[Array, " M"]:
        """The input that the actuators apply when asked for `u`."""
        return u if self.limits is None else self.limits.project(u)

    def step(self, x: Float[Array, " N"], u: Float[Array, " M"], w: Float[ArrayLike, "*N"] = 0.0) -> Float[Array, " N"]:
        """`A x + B u + w`, for an input as applied."""
        return matvec(self.A, jnp.asarray(x)) + matvec(self.B, jnp.asarray(u)) + jnp.asarray(w)

    def measure(self, x: Float[Array, " N"]) -> Float[Array, " P"]:
        """`C x`, with no noise."""
        return jnp.asarray(x) if self.C is None else matvec(self.C, jnp.asarray(x))

    def closed_loop(self, gain: Float[Array, "*bank M N"]) -> Float[Array, "*bank N N"]:
        """`A − B K`."""
        return self.A - matmul(self.B, jnp.asarray(gain))

    def perturbed(self, error: ArrayLike, key: PRNGKeyArray) -> "LinearSystem":
        """This plant, with each entry of A and B off by a share that is drawn evenly from ±`error`."""
        error, N = checks.positive("error", error, or_zero=True), self.state_size
        shares = jax.random.uniform(checks.random_key(key), (N, N + self.input_size), jnp.float32, -1, 1)
        both = jnp.hstack([self.A, self.B]) * (1 + error * shares)
        return LinearSystem(both[:, :N], both[:, N:], limits=self.limits, C=self.C)


def check_system(system: LinearSystem) -> None:
    checks.require_type("system", system, LinearSystem, "a jonc.LinearSystem")


def initial_state(system: LinearSystem, x1: Any) -> Float[Array, " N"]:
    """`x1` as a checked array; None is the origin."""
    check_system(system)
    N = system.state_size
    state = checks.held(np.zeros(N)) if x1 is None else checks.real_array("x1", x1)
    checks.require_shape("x1", state.shape, (N,), "one entry for each state")
    return state


def _matrices(A: Any, B: Any) -> tuple[Array, Array]:
    A, B = checks.real_array("A", A, ndim=(2,)), checks.real_array("B", B, ndim=(2,))
    checks.require_shape("A", A.shape, (len(A), len(A)), "square")
    if len(B) != len(A) == B.shape[1]:
        raise ValueError(f"B must have shape {B.shape[::-1]}, a row for each state, but has {B.shape}; transpose it.")
    checks.require_shape("B", B.shape, (len(A), B.shape[1]), "one row for each state of A")
    return A, B
