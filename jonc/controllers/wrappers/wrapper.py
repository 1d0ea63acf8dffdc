"""What controllers that wrap another share."""

from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree

from jonc import checks
from jonc.controllers.controller import Controller, Setup, period_of
from jonc.problem.costs import Costs
from jonc.problem.forecast import Outlook
from jonc.problem.system import LinearSystem

Own = TypeVar("Own")


class Wrapped(NamedTuple, Generic[Own]):
    """The state of a built-in wrapper."""

    own: Own
    inner: Any


class Wrapper(Controller):
    """The base of a controller that wraps another. Declare the field `inner`, and write `init`, `act` and `update`.

    The state is a pair: the wrapper's own, and that of `inner`. Every other method of `Controller`, and the period, is
    passed on to `inner`. The manual's page on extending jonc has an example.

    Attributes:
        inner: The controller that is wrapped.
    """

    inner: eqx.AbstractVar[Controller]

    def __check_init__(self) -> None:
        checks.require_type("inner", self.inner, Controller, "a controller, such as jonc.LQR(system)")

    @property
    def period(self) -> int | None:
        return period_of(self.inner)

    def foresee(self, state: Any, outlook: Outlook) -> PyTree:
        own, inner = state
        return _like(state, own, self.inner.foresee(inner, outlook))

    def remodel(self, state: Any, system: LinearSystem) -> PyTree:
        own, inner = state
        return _like(state, super().remodel(own, system), self.inner.remodel(inner, system))

    def replan(self, state: Any) -> PyTree:
        own, inner = state
        return _like(state, own, self.inner.replan(inner))

    def info(self, state: Any) -> PyTree:
        return self.inner.info(Wrapped(*state).inner)

    def status(self, state: Any) -> Int[Array, ""]:
        return self.inner.status(Wrapped(*state).inner)

    def check(self, setup: Setup) -> None:
        self.inner.check(setup)

    def check_values(self, costs: Costs) -> None:
        self.inner.check_values(costs)

    def _feedback_gain(self) -> Float[Array, "M N"] | None:
        return self.inner._feedback_gain()

    def _plans_nonlinearly(self) -> bool:
        return self.inner._plans_nonlinearly()


def _like(state: Any, own: PyTree, inner: PyTree) -> PyTree:
    """A user's wrapper may hold a plain pair, and a loop's state must keep its type."""
    return Wrapped(own, inner) if isinstance(state, Wrapped) else (own, inner)
