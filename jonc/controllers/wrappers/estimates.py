"""The estimate of a plant that is in use, beside two challengers that started later.

    each predicts the step, and is charged  N/2 · log(its squared error, over the usual one)
    a challenger that predicted no better starts again, from the estimate in use
    one whose run of better predictions adds up to enough evidence takes that estimate's place

One challenger supposes that B has changed, as when an actuator fails, and the other that A has too. An impulse costs
all three alike, and a change of plant does not. Each is a regression in which a step counts by its precision, so that
neither an outlier nor a burst of noise undoes what was learned. The first guess, too, stays until it has been outdone,
and comes back if it outdoes the estimate in turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jonc.controllers.wrappers.regression import Regression
from jonc.gains.balancing import even_units
from jonc.numerics import loops
from jonc.numerics.linalg import dot, epsilon, frozen, higher, largest, ratio, total

_OUTLIER_RATIO = 4.0  # times the usual squared error. Less is no evidence, or a challenger could win on a sinusoid.
_EVIDENCE = 4.0  # a log-likelihood ratio, for each matrix that is to change. More lets a state run away for longer.
_MEMORY = 100  # steps of the usual error. A leans on its prior for as many, since feedback confounds it with B.
_WARM_UP = 20  # steps in which a large error is put down to the estimate's variance, and so is learned from at once
_IN_USE = np.array([True, False, False])


class _Member(NamedTuple):
    regression: Regression
    ridge: Float[Array, " N+M"]  # in steps of the usual error
    usual: Float[Array, " N"]  # its mean squared error
    last: Float[Array, " N"]  # its last one
    age: Float[Array, ""]


class Estimates(NamedTuple):
    members: _Member  # stacked, with the one in use first
    evidence: Float[Array, " 3"]  # for whichever of the estimate and the guess is not in use, and each challenger
    proven: Bool[Array, ""]  # whether the guess has been outdone
    guess: Float[Array, "N N+M"]
    debt: Float[Array, ""]  # the loss of a recent step that no change of plant explains, which a challenger must repay
    to_units: Float[Array, "N+M N"]  # from the usual error to the squared units of the states and the inputs

    @classmethod
    def about(cls, A: Float[Array, "N N"], B: Float[Array, "N M"], *, instruments: bool) -> "Estimates":
        (d, e), N, zero = even_units(A, B), len(A), jnp.zeros(())
        balanced = (B / d[:, None] * e).T ** 2
        shares = ratio(balanced, balanced.sum(axis=1, keepdims=True) ** 2)
        to_units = jnp.vstack([(d[:, None] / d) ** 2 * shares.mean(axis=0), (e[:, None] / d) ** 2 * shares])
        first = Regression.about(jnp.hstack([A, B]), instruments=instruments)
        members = jax.vmap(lambda ridge: _Member(first, ridge, jnp.zeros(N), jnp.full(N, jnp.inf), zero))(_ridges(B))
        return cls(members, jnp.zeros(3), jnp.array(False), first.prior, zero, to_units)

    @property
    def estimate(self) -> Float[Array, "N N+M"]:
        regressions = self.members.regression
        return jnp.where(self.proven, regressions.prior[0] + regressions.change[0], self.guess)

    @property
    def squared_input_units(self) -> Float[Array, " M"]:
        return self._units(usual := self.members.usual[0])[len(usual) :]

    def after(self, t: Int[Array, ""], regressors: Array, response: Array, instruments: Array | None) -> "Estimates":
        N, floor = len(response), (100 * epsilon() * response) ** 2 + np.finfo(np.float32).tiny ** 0.75  # rounding
        members, errors = jax.vmap(lambda each: _with_noise_level(each, t, regressors, response, floor))(self.members)
        used = jax.tree.map(lambda each: each[0], members)
        apart, scale = used.regression.centred(regressors), used.usual + floor
        # The squared error as a new challenger sees it, and the loss that its variance does not explain.
        studentised = errors[0] ** 2 / (1 + total(_over(apart**2, self._units(scale))))
        unexplained = _loss(_over(studentised, scale))

        gains = _gains(errors, errors[0] + dot(used.regression.estimate - self.guess, apart), scale)
        gains = jnp.where(_IN_USE & self.proven, -gains, gains)
        going = (gains > 0) & (unexplained <= self.debt)  # a challenger that met an impulse starts again too
        evidence = frozen(jnp.where(_IN_USE | going, higher(0.0, self.evidence + gains), 0))
        scores = evidence / np.array([2, 1, 2])  # the matrices that each would change
        won = largest(scores[1:]) > _EVIDENCE + self.debt
        used = jax.tree.map(lambda each: jnp.where(won, each[1 + jnp.argmax(scores[1:])], each[0]), members)
        # Instruments give up some accuracy of prediction for a lack of bias, so with them the guess never comes back.
        overtaken = (scores[0] > _EVIDENCE) & (~self.proven | (instruments is None))
        overtaken &= t >= len(regressors)  # before that, the steps are fewer than the unknowns
        proven, evidence = won | (self.proven ^ overtaken), jnp.where(won | _IN_USE & overtaken, 0, evidence)

        def later(member: _Member, in_use: Array, evidence: Array, ridge: Array) -> _Member:
            blank = Regression.about(used.regression.estimate, instruments=instruments is not None)
            fresh = _Member(blank, ridge, used.usual, studentised, jnp.zeros(()))
            member = loops.chosen(in_use, used, loops.chosen(evidence == 0, fresh, member))
            weight = 1 / higher(1.0, total(_over(member.last, member.usual + floor)) / (N * _OUTLIER_RATIO))
            regression = member.regression.after(
                regressors, response, instruments, weight, *self._prior(member, in_use)
            )
            return member._replace(regression=regression, age=member.age + 1)

        members = jax.vmap(later)(members, jnp.asarray(_IN_USE), evidence, _ridges(self.estimate[:, N:]))
        debt = frozen(higher(self.debt * (1 - 1 / _MEMORY), unexplained))
        return Estimates(members, evidence, proven, self.guess, debt, self.to_units)

    def _prior(self, member: _Member, in_use: Bool[Array, ""]) -> tuple[Float[Array, " N+M"], Float[Array, " N+M"]]:
        """The ridge, which fades after the memory, and the most that it may be beside the data.

        A far larger B makes errors that would pass for noise, so in use, B's prior counts less than the data.
        """
        steps = member.ridge / higher(1.0, member.age / _MEMORY)
        on_B = np.arange(len(member.ridge)) >= len(member.usual)
        most = jnp.where(in_use & on_B, 1 / _OUTLIER_RATIO, 1 / epsilon())
        return higher(1.0, steps) * self._units(member.usual), most

    def _units(self, usual: Float[Array, " N"]) -> Float[Array, " N+M"]:
        """Squared. An input's unit moves the state as far as the usual error does. A state's is at least its error."""
        N, units = len(usual), dot(self.to_units, usual)
        weights = ratio(1.0, self.to_units[:N].sum(axis=1))
        guessed, found = (dot(each[:, N:].T ** 2, weights) for each in (self.guess, self.estimate))
        smaller = ratio(guessed, jnp.maximum(guessed, found))  # for an input that has proved stronger than the guess
        return jnp.concatenate([jnp.maximum(units[:N], usual), smaller * units[N:]])


def _ridges(B: Float[Array, "N M"]) -> Float[Array, "3 N+M"]:
    return jnp.asarray(np.repeat([[_MEMORY, 1], [_MEMORY, 1], [1, 1]], B.shape, axis=1), float)


def _over(size: Array, scale: Array) -> Array:
    """A quotient whose derivative does not square the scale, which may be as small as rounding."""
    return ratio(ratio(size, unit := frozen(scale)), ratio(scale, unit))


def _gains(errors: Float[Array, "3 N"], of_guess: Float[Array, " N"], scale: Float[Array, " N"]) -> Float[Array, " 3"]:
    """Log-likelihood ratios. Against the guess, the loss is Student's, in which even a small error counts."""
    guess, own = (_OUTLIER_RATIO + total(_over(each**2, scale)) for each in (of_guess, errors[0]))
    losses = _loss(_over(errors**2, scale))
    return jnp.where(_IN_USE, (len(scale) + _OUTLIER_RATIO) / 2 * jnp.log(guess / own), losses[0] - losses)


def _loss(squares: Float[Array, "... N"]) -> Float[Array, "..."]:
    """Minus the log-likelihood of noise of unknown size, which has heavy tails. It is 0 for a tolerated error."""
    N = squares.shape[-1]
    return N / 2 * jnp.log(higher(1.0, total(squares) / (N * _OUTLIER_RATIO)))


def _with_noise_level(
    member: _Member, t: Array, regressors: Array, response: Array, floor: Array
) -> tuple[_Member, Float[Array, " N"]]:
    """With its usual error brought up to date, which one large error does not raise, and two in a row do."""
    (error, leverage), warming_up = member.regression.error(regressors, response), member.age < _WARM_UP
    square = error**2 / (1 + warming_up * leverage)
    counted = jnp.minimum(square, higher(member.last, _OUTLIER_RATIO * member.usual))
    usual = member.usual + jnp.maximum(1 / _MEMORY, 2 / (t + 2)) * (counted - member.usual)
    # Weights are in units of the usual error, so past steps gain weight as that grows.
    growth = jnp.exp(total(jnp.log(usual + floor) - jnp.log(member.usual + floor)) / len(usual))
    regression = member.regression.scaled(jnp.where(warming_up, 1, growth.clip(max=1 / epsilon())))
    return member._replace(regression=regression, usual=usual, last=square), error
