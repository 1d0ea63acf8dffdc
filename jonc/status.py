"""What went wrong in a trial. Compiled code cannot raise, so it reports flags."""

import enum
import warnings

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jonc.checks import is_concrete


class Status(enum.IntFlag):
    """What went wrong in a trial, as the bits of `run.status`. Compiled code cannot raise, so it sets these.

    Attributes:
        OK: 0. All is well.
        DIVERGED: 1. A number is not finite, or a state passed 1,000 T times the size to which all that drives it could
            bring it. Check the data, the learning rate, the model and the actuators' limits.
        UNCERTIFIED: 2. The plant or the gains have changed, and a batch no longer contracts. Call `GainBank.certify`.
        INEXACT: 4. A solver did not reach its tolerance, or a cost's slope was NaN. Use float64, more steps, or a
            smoother cost.
        UNSAFE: 8. `Safe` started outside its set, met a larger disturbance than it was told of, or came to the end of
            its range.
        FLAT: 16. `ForecastLQR` met only costs with no curvature, or `MPC` only costs of 0. Add a Q or an R.

    Examples:
        >>> (np.array([0, 5, 4]) & jonc.Status.DIVERGED != 0).tolist()
        [False, True, False]
    """

    OK = 0
    DIVERGED = 1
    UNCERTIFIED = 2
    INEXACT = 4
    UNSAFE = 8
    FLAT = 16


_ADVICE = {
    Status.DIVERGED: "diverged: a cost is not finite, or the state grew far beyond all that drives it. Check the "
    "data, the gains, the learning rate, the model and the actuator limits",
    Status.UNCERTIFIED: "ran with a bank whose certificate fails for this plant. Rebuild it with GainBank.certify",
    Status.INEXACT: "had a solver's gap above the tolerance, or met a cost whose slope is NaN. Use float64 "
    "(jax_enable_x64), give the oracle more steps, or smooth the cost",
    Status.UNSAFE: "started outside the admissible set, met a disturbance outside the set that Safe was given, or ran "
    "to the end of the range that Safe covers where a limit is far or missing. Widen that set, start further inside, "
    "or give nearer limits",
    Status.FLAT: "met only costs with no curvature, which this controller needs. Add a Q or an R, or use BatchFTPL",
}


def flag(condition: Bool[ArrayLike, ""], status: Status) -> Int[Array, ""]:
    return jnp.where(condition, jnp.int32(status), jnp.int32(0))


def warn_about(status: Int[ArrayLike, "*trials"]) -> None:
    """Turn flags into warnings, where they can be read."""
    if not is_concrete(status):
        return
    flags = np.asarray(status)
    for bit, advice in _ADVICE.items():
        if hits := np.count_nonzero(flags & int(bit)):
            subject = f"{hits} of {flags.size} trials" if flags.ndim else "The run"
            warnings.warn(f"{subject} {advice}.", RuntimeWarning, stacklevel=3)
