"""Candidates of rising order.

Each order starts from the guess that predicts best. It is refined beside a model of the noise, as Box and Jenkins do,
while its dead times and its feedthrough are varied. An information criterion ranks the results.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from jonc.identification.guesses import MOST_ORDER, Guesses
from jonc.identification.models import Log, Model, radius, stabilised
from jonc.identification.noise import Whitener, is_unrelated
from jonc.identification.refining import Fitted, refined, with_best

PATIENCE = 2  # orders that may bring nothing before the search ends. A resonance takes two.
_TRIAL_STEPS = 2  # of a refinement that only tries another dead time
_EXCERPT = (
    10_000  # rows. A longer log is searched where it is best excited, and only the results are refined on it all.
)


@dataclasses.dataclass(frozen=True)
class Search:
    logs: list[Log]
    guesses: Guesses
    fed_back: bool

    @property
    def rows(self) -> int:
        return sum(len(log.y) for log in self.logs)

    @functools.cached_property
    def without_inputs(self) -> Whitener:
        return Whitener.of([log.y for log in self.logs])

    @functools.cached_property
    def _first_rows(self) -> np.ndarray:
        """The charge for a dead time of k, which leaves out the first k rows.

        It must gain neither by hiding a step, which surprises a model with no inputs, nor by the luck of those rows.
        """
        each, P = [self.without_inputs.deviances(log.y) for log in self.logs], len(self.logs[0].y.T)
        hidden = np.r_[0, np.sum([rows[: min(map(len, each))] for rows in each], axis=0).cumsum().clip(0)]
        return hidden + 2 * np.sqrt(2 * P * len(each) * np.arange(len(hidden)))

    def criterion(self, fitted: Fitted, *, strict: bool = False) -> float:
        """−2 log-likelihood, and Hannan and Quinn's charge for each parameter, or else Schwarz's stricter one.

        A dead time, a feedthrough and an unstable pole change what a user must do, so those pay Schwarz's twice.
        """
        model, (P, N), M, charge = fitted.model, fitted.model.C.shape, len(fitted.model.delays), np.log(self.rows)
        count = N * (M + P + P * model.K.any() + len(self.logs))
        late = 2 * (len({*model.delays}) - 1) + (model.delays > self.guesses.given).all()  # unlike ones also add states
        changes = late + P * M * model.direct + (not model.stable)
        charges = (charge if strict else 2 * np.log(charge)) * count + 2 * charge * changes
        return self.rows * fitted.whitener.log_variance + self._first_rows[model.delays.max()] + charges

    def explains(self, model: Model) -> bool:
        """Whether it leaves nothing that the inputs could explain."""
        return is_unrelated(model.errors(self.logs), [model.signals(log)[1][:, :-1] for log in self.logs])

    def candidates(self) -> list[Fitted]:
        """Those of each order that was tried. Beside a given order, the others show whether it is enough."""
        least = 4 * max(delays.max() for _, delays in self.guesses.scanned)
        parts = [_most_excited(log, max(least, _EXCERPT * len(log.y) // self.rows, 1000)) for log in self.logs]
        short, found, given = dataclasses.replace(self, logs=parts), list[Fitted](), self.guesses.order
        for order in range(1, (given + PATIENCE if given else MOST_ORDER) + 1):
            best = min(found, key=short.criterion, default=None)
            patient = best is None or order <= len(best.model.A) + PATIENCE or order == given
            if patient or (best and not short.explains(best.model)):
                found += short._of_order(order, best)
        if short.rows == self.rows:
            return found
        # More rows may pay for one more state.
        ranked = sorted(found, key=short.criterion)
        least = len(min(found, key=functools.partial(short.criterion, strict=True)).model.A)
        orders = least, least + 1, len(ranked[0].model.A), given
        kinds = {(len(each.model.A), each.model.stable): each for each in ranked[::-1] if len(each.model.A) in orders}
        starts = [with_best("offsets", each.model, self.logs, each.whitener) for each in kinds.values()]
        whole = [refined(start, self.logs, steps=2 * _TRIAL_STEPS) for start in starts]
        return [self._varied(each) if each is min(whole, key=self.criterion) else each for each in whole]

    def starts(self, order: int, best: Fitted | None, whitener: Whitener) -> Iterator[Model]:
        """The guesses, with their best gains. A low order takes lag for dead time, so some always have none."""
        P, M = len(self.logs[0].y.T), len(self.guesses.given)
        B, D, K, starts = map(np.zeros, [(order, M + 1), (P, M + 1), (order, P), (len(self.logs), order)])
        for A, C, delays in self.guesses.of_order(order, best and best.model.delays, scanned=order <= PATIENCE):
            models = [Model(stabilised(A), B, C, D, K, delays, starts, bool(best and best.model.direct))]
            if radius(A) > 1:
                with contextlib.suppress(ValueError):  # no gain may stabilise its predictor
                    models.append(Model(A, B, C, D, _least_gain(A, C), delays, starts))
            yield from (with_best("gains", each, self.logs, whitener) for each in models if radius(each.predictor) < 1)

    def _of_order(self, order: int, best: Fitted | None) -> Iterator[Fitted]:
        """The best start of each kind, refined. A scanned dead time may be a little off, so each is followed up."""
        starts, kinds = self.starts(order, best, best.whitener if best else self.without_inputs), dict[tuple, Model]()
        ranked = [
            each.model for each in sorted((Fitted.of(m, self.logs, Whitener.of) for m in starts), key=self.criterion)
        ]
        for model in ranked:
            if model.stable or self.fed_back or model is ranked[0]:
                kinds.setdefault((model.stable, *model.delays * (model.stable and order <= PATIENCE)), model)
        # The model of the noise can hide a mode that a start lacks. A fit to the free run finds it.
        if order > PATIENCE and not self.fed_back and (stable := [model for model in ranked if model.stable]):
            start = min(stable, key=lambda model: Whitener.plain(model.errors(self.logs)).log_variance)
            kinds[()] = refined(start, self.logs, Whitener.plain).model
        refinements = sorted((refined(start, self.logs) for start in kinds.values()), key=self.criterion)
        if order > PATIENCE:
            refinements = list({each.model.K.any(): each for each in reversed(refinements)}.values())
        for fitted in map(self._varied, refinements):
            yield fitted
            twin = fitted.model._replace(A=stabilised(fitted.model.A))
            if not fitted.model.stable and radius(twin.predictor) < 1:
                yield refined(twin, self.logs)

    def _varied(self, fitted: Fitted) -> Fitted:
        """With the feedthrough and the dead times that the criterion prefers, by a pattern search."""

        def better(whitener: Whitener | None = None, **changes: Any) -> bool:
            nonlocal fitted
            model = with_best("gains", fitted.model._replace(**changes), self.logs, whitener or fitted.whitener)
            last, fitted = fitted, min(fitted, refined(model, self.logs, steps=_TRIAL_STEPS), key=self.criterion)
            return fitted is not last

        first, longest = fitted, min(len(log.y) for log in self.logs) // 3
        better(Whitener.plain(fitted.model.errors(self.logs)))  # the noise's model may have taken over a first state
        if not (self.fed_back or fitted.model.K.any()):  # feedback also ties an input to the same step's output
            better(direct=not fitted.model.direct, D=fitted.model.D * 0)
        for column in np.eye(len(fitted.model.delays), dtype=int) if self.guesses.delay is None else ():
            # An idle input needs no dead time of its own.
            for other in {0, *fitted.model.delays} - {fitted.model.delays @ column}:
                better(delays=np.where(column, other, fitted.model.delays))
            for sign in (-1, 1):
                step, before = 1, fitted
                while step:
                    delays = (fitted.model.delays + sign * step * column).clip(0, longest)
                    step = step * 2 if (delays != fitted.model.delays).any() and better(delays=delays) else step // 4
                if fitted is not before:
                    break
        return fitted if fitted is first else refined(fitted.model, self.logs)


def _most_excited(log: Log, rows: int) -> Log:
    """The part of that length in which the inputs vary most."""
    firsts = np.linspace(0, max(0, len(log.y) - rows), 20).astype(int)
    first = max(firsts, key=lambda first: np.prod(log.u[first:][:rows].std(axis=0) + 1e-3))
    return Log(*(each[first:][:rows] for each in log))


def _least_gain(A: np.ndarray, C: np.ndarray) -> np.ndarray:
    """That of a Kalman filter with hardly any disturbance, which mirrors the unstable poles."""
    X = scipy.linalg.solve_discrete_are(A.T, C.T, 1e-4 * np.eye(len(A)), np.eye(len(C)))
    return A @ X @ C.T @ np.linalg.inv(C @ X @ C.T + np.eye(len(C)))
