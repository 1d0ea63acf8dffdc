"""What a controller is told of the steps to come."""

import equinox as eqx
from jaxtyping import Array, Float

from jonc import checks, limits
from jonc.checks import Numbers
from jonc.problem.costs import Costs, check_costs
from jonc.problem.drawn import Drawn, is_signal, signals_in
from jonc.problem.system import LinearSystem

FORECAST_RATE = 0.1  # of the running mean that wrappers take for the lasting part of a forecast


class Forecast(eqx.Module):
    """A forecast of the costs and disturbances, which a `Scenario` or `rollout` gives to the controller at each step.

    `MPC` and `ForecastLQR` use it, wrappers pass it on, and other controllers ignore it. Past the horizon, it repeats
    the last step.

    Args:
        steps: How many steps it covers, counting the present one. With 0, there is no forecast.
        costs: Whether the costs are told, which they are exactly. The default is True.
        disturbances: Whether the disturbances are told. The default is True.
        error: What is added to the disturbances that are told: a signal of shape [steps, N], drawn anew at each step,
            or an array [T, steps, N]. The default, None, makes the forecast exact.

    Raises:
        ValueError: If there is an `error` but no `disturbances` for it to spoil.

    Examples:
        >>> growing = 0.05 * np.arange(12)[:, None]  # the error grows with the lead
        >>> forecast = jonc.Forecast(12, error=jonc.signals.gaussian(0, growing, shape=(12, 3)))
        >>> scenario = dataclasses.replace(jonc.scenarios.paper(), forecast=forecast)
    """

    steps: int = eqx.field(static=True)
    costs: bool = eqx.field(static=True)
    disturbances: bool = eqx.field(static=True)
    error: Float[Array, "T steps N"] | Drawn | None

    def __init__(
        self, steps: int, *, costs: bool = True, disturbances: bool = True, error: Numbers | Drawn | None = None
    ) -> None:
        self.steps = checks.count("steps", steps, least=0)
        checks.require_type("costs", costs, bool, "True or False, which says whether they are told")
        checks.require_type("disturbances", disturbances, bool, "True or False, which says whether they are told")
        if error is not None and not disturbances:
            raise ValueError("error is added to the disturbances that are told, so it needs disturbances=True.")
        self.costs, self.disturbances, error = costs, disturbances, error if self.steps else None
        self.error = (
            error if error is None or isinstance(error, Drawn) else checks.real_array("error", error, ndim=(3,))
        )


class Outlook(eqx.Module):
    """What is forecast at step t, for steps t to t + steps − 1. `Controller.foresee` and `Driver` take one.

    Args:
        costs: The costs, whose varying fields lead with the steps, so that `costs.at(0)` is the present one. The
            default, None, tells nothing of them.
        disturbances: The disturbances, [steps, N]. The default, None, tells nothing of them.

    Raises:
        ValueError: If the two cover different numbers of steps.

    Examples:
        >>> outlook = jonc.Outlook(jonc.Quadratic([[1]], [[0], [0], [5]]), np.zeros((3, 1)))
        >>> outlook.steps, outlook.costs.at(2).target.tolist()
        (3, [5.0])
    """

    costs: Costs | None
    disturbances: Float[Array, "steps N"] | None

    def __init__(self, costs: Costs | None = None, disturbances: Numbers | None = None) -> None:
        if signals_in((costs, disturbances)):
            raise TypeError("An outlook holds numbers, and not signals.")
        if costs is not None:
            checks.require_type("costs", costs, Costs, "a jonc.Quadratic or a jonc.Cost")
        self.costs = costs
        self.disturbances = None if disturbances is None else checks.real_array("disturbances", disturbances, ndim=(2,))
        if costs is not None and costs.horizon not in (None, self.steps):
            raise ValueError(f"The outlook's costs have {costs.horizon} steps, and its disturbances {self.steps}.")

    @property
    def steps(self) -> int:
        """The number of steps that it covers."""
        if self.disturbances is not None:
            return len(self.disturbances)
        return 1 if self.costs is None else self.costs.horizon or 1


def checked_forecast(forecast: Forecast | None, system: LinearSystem, horizon: int) -> Forecast | None:
    """`forecast`, or None if it tells nothing."""
    if forecast is None:
        return None
    checks.require_type("forecast", forecast, Forecast, "a jonc.Forecast, such as jonc.Forecast(10)")
    limits.require_span("The forecast's length", forecast.steps, 4 * sum(system.B.shape) ** 2)
    each, error = (forecast.steps, system.state_size), forecast.error
    if is_signal(error):
        checks.require_shape("each step's forecast error", error.shape, each, "a row for each step ahead")
        error.require_horizon(horizon)
    elif error is not None:
        checks.require_shape("the forecast's error", error.shape, (horizon, *each), "T by steps by N")
    return forecast if forecast.steps and (forecast.costs or forecast.disturbances) else None


def check_outlook(outlook: Outlook, system: LinearSystem) -> None:
    checks.require_type("outlook", outlook, Outlook, "a jonc.Outlook")
    if outlook.costs is not None:
        check_costs(outlook.costs, system.B.shape)
    if outlook.disturbances is not None:
        shape = outlook.steps, system.state_size
        checks.require_shape("the outlook's disturbances", outlook.disturbances.shape, shape, "a column for each state")
