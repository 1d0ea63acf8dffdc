"""The interface between a controller and whatever drives it."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jonc import checks
from jonc.gains.lqr import require_stabilising
from jonc.problem.costs import Costs
from jonc.problem.delays import DelayLine
from jonc.problem.forecast import Outlook
from jonc.problem.system import LinearSystem


class Setup(eqx.Module):
    """What a controller's `init` and `check` are told before step 0.

    Attributes:
        system: The model of the plant.
        x1: The first state, [N], or the first outputs of a plant with sensors.
        horizon: The number of steps.
        cost: One step's cost with its arrays zeroed, which gives its kind and shapes, and no values.
        delay: The steps by which inputs arrive late. The default is 0.
        ahead: The steps by which a wrapper predicts the state that it shows. The default is 0.
        lost: Which of the first readings were lost, [P]. The default, None, stands for none.
        u0: The input that was held before step 0, [M]. The default is 0.
        drift: The first estimate of the lasting part of the disturbance, [N], inside `Observed` with `drift`. The
            default, None, stands for no estimate.
        sensors: The plant's `C`, inside `Observed`, where `system` has none. The default is None.
        estimated: Whether the states that it sees are a filter's estimates, inside `Observed`. The default is False.
        centred: Whether all is in deviations from an operating point, inside `Centred`. The default is False.
        linear: Whether the true plant is known to be linear, so that a forecast tells the w of `A x + B u + w`, with
            any constant in it. If not, it tells what is added to the plant's own step. The default is False.
    """

    system: LinearSystem
    x1: Float[Array, " N"]
    horizon: int = eqx.field(static=True)
    cost: Costs
    delay: int = eqx.field(static=True, default=0)
    ahead: int = eqx.field(static=True, default=0)
    lost: Bool[Array, " P"] | None = None
    u0: Float[Array, " M"] | Any = None
    drift: Float[Array, " N"] | None = None
    sensors: Float[Array, "P N"] | None = None
    centred: bool = eqx.field(static=True, default=False)
    linear: bool = eqx.field(static=True, default=False)
    estimated: bool = eqx.field(static=True, default=False)

    def __post_init__(self) -> None:
        self.u0 = checks.held(np.zeros(self.system.input_size)) if self.u0 is None else self.u0


class Step(eqx.Module):
    """What a controller's `update` is told after it has acted. A plant with sensors shows outputs in place of states.

    Attributes:
        t: The step's number, from 0.
        x: The state in which it acted, [N].
        u: The input as it was sent, within the limits, [M].
        cost: This step's cost, which is called as `cost(x, u)`.
        next_x: The next state, [N].
        lost: Which readings of `next_x` were lost, and so repeat the last ones, [P]. The default, None, stands for
            none.
        drift: The lasting part of the disturbance, [N], as `Observed` estimates it. The default, None, stands for no
            estimate.
    """

    t: Int[Array, ""]
    x: Float[Array, " N"]
    u: Float[Array, " M"]
    cost: Costs
    next_x: Float[Array, " N"]
    lost: Bool[Array, " P"] | None = None
    drift: Float[Array, " N"] | None = None


@dataclasses.dataclass(frozen=True)
class Grid(Sequence):
    """The values that tuning tries for one setting, and how screening may save work on them.

    Attributes:
        values: The values to try.
        role: A "costly" setting starts at the middle of its values, and varies only for the finalists of the others. A
            "memory" is a costly number of steps, whose long values are tried last, beside the winner's. A "step" is a
            step length, which a longer memory needs shorter. The default, None, is always varied.

    Examples:
        >>> list(jonc.Grid([0.01, 0.1, 1.0], "step"))
        [0.01, 0.1, 1.0]
    """

    values: Sequence[Any]
    role: Literal["costly", "memory", "step"] | None = None

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def __len__(self) -> int:
        return len(self.values)


class Controller(eqx.Module):
    """The base of every controller: three pure functions over a state of its own, which is any pytree of arrays.

    Write `init`, `act` and `update`. The other methods are optional. A controller with an integer attribute `period`
    also gets `replan` before steps 0, period, 2·period and so on. `tuning_grids` gives a `Grid` for each setting that
    an experiment's `tune = "wide"` should try.

    Examples:
        >>> class Integrator(jonc.Controller):
        ...     rate: jax.Array
        ...
        ...     def init(self, setup, key):
        ...         return jnp.zeros(setup.system.input_size)
        ...
        ...     def act(self, state, x):
        ...         return state
        ...
        ...     def update(self, state, step):
        ...         return state + self.rate * (step.cost.target - step.next_x)
        >>> system, costs = jonc.LinearSystem([[0.5]], [[1.0]]), jonc.Quadratic([[1]], 3)
        >>> round(float(jonc.rollout(system, Integrator(jnp.array(0.2)), costs, np.ones((60, 1))).states[-1, 0]), 2)
        3.0
    """

    tuning_grids: ClassVar[Mapping[str, Grid]] = {}

    @abc.abstractmethod
    def init(self, setup: Setup, key: PRNGKeyArray) -> PyTree:
        """The first state, from the `setup` and a random `key` that is the controller's own."""

    @abc.abstractmethod
    def act(self, state: PyTree, x: Float[Array, " N"]) -> Float[Array, " M"]:
        """The input to ask for, [M], in this `state`, when the plant shows `x`."""

    @abc.abstractmethod
    def update(self, state: PyTree, step: Step) -> PyTree:
        """The `state` after `step`, with the same shapes."""

    def foresee(self, state: PyTree, outlook: Outlook) -> PyTree:
        """The `state` after it is told the `outlook`. With a forecast, this comes before each `replan` and `act`.

        The first call may add to the state's structure.
        """
        return state

    def replan(self, state: PyTree) -> PyTree:
        """The `state` after the work that is done once every `period` steps."""
        return state

    def remodel(self, state: PyTree, system: LinearSystem) -> PyTree:
        """The `state` for a new model, `system`, which `Adaptive` gives after each step.

        By default, each `LinearSystem` in the state takes the new A and B. Anything else that `init` derived from the
        model stays, unless you derive it again here.
        """

        def renewed(node: Any) -> Any:
            plant = isinstance(node, LinearSystem)
            return eqx.tree_at(lambda old: (old.A, old.B), node, (system.A, system.B)) if plant else node

        return jax.tree.map(renewed, state, is_leaf=lambda node: isinstance(node, LinearSystem))

    def info(self, state: PyTree) -> PyTree:
        """What `run.info` records of the `state` in which each step is taken."""
        return None

    def status(self, state: PyTree) -> Int[Array, ""]:
        """The `jonc.Status` flags that the last `state` has earned."""
        return jnp.int32(0)

    def check(self, setup: Setup) -> None:
        """Raise or warn if the controller does not suit `setup`. It runs before compilation."""
        return None

    def check_values(self, costs: Costs) -> None:
        """Raise if the whole run's `costs` can be seen not to suit. They may be traced, and none may be kept."""
        return None

    def _feedback_gain(self) -> Float[Array, "M N"] | None:
        """The one gain through which it feeds the state back, if it has one. Wrappers pass the question on."""
        return None

    def _plans_nonlinearly(self) -> bool:
        return False


def require_state(controller: Controller, setup: Setup) -> None:
    """For a controller that takes what it is shown for the state."""
    C, N = setup.system.C, setup.system.state_size
    if C is not None and (len(C) != N or (checks.is_concrete(C) and not np.array_equal(C, np.eye(N)))):
        raise ValueError(
            f"{type(controller).__name__} needs the state, but this plant shows only its outputs, C x. "
            "Wrap the controller: jonc.Observed(system, controller)."
        )


class AroundGain(Controller):
    """A controller that feeds the state back through one stabilising `gain`."""

    gain: Float[Array, "M N"] = eqx.field(metadata=checks.GAIN)

    def check(self, setup: Setup) -> None:
        require_state(self, setup)
        require_stabilising("gain", setup.system, self.gain)

    def _feedback_gain(self) -> Float[Array, "M N"]:
        return self.gain


def in_transit(setup: Setup) -> DelayLine:
    """The inputs on their way to the state that a controller is shown. A predictor around it has taken its share."""
    return DelayLine.holding(setup.u0, max(setup.delay - setup.ahead, 0))


def period_of(controller: Controller) -> int | None:
    period = getattr(controller, "period", None)
    return None if period is None else checks.count("the controller's period", period)
