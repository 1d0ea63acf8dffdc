"""The pairs (x, r) from which holding `u = −Kx + r` for ever keeps the limits, whatever the disturbances in W.

With `z = (x, r)`, each limit is a row `a·z ≤ b`. It still holds a step later if

    (a_x A_K) x + (a_x B + a_r) r ≤ b − support_W(a_x),

which is another row. Rows are added for as long as a linear program finds that they cut the set, so the result is
invariant. Keeping the steady state a margin inside the limits makes that end. It is built on the host, in float64.

Rounding is one more disturbance. With ε the rounding unit, a sum of n products is off by at most `nε` times the sum of
their sizes, so `(N + M + 2) ε` times bounds on the terms covers an input, a step of the plant, and a row.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads each of its parts on first use

from jonc.gains.balancing import in_units
from jonc.gains.ranges import extent as extent_of
from jonc.gains.ranges import working_range

MOST_STATES, MOST_INPUTS, MOST_ROWS = 16, 6, 2_500
STEADY_MARGIN = 1e-3  # of the room that each limit leaves for steady states
_SLACK = 10  # a limit is dropped if it lies this many times beyond where the others keep the state
_LP_TOLERANCE = 1e-9  # the error of a linear program, as a share of its objective's range

Support = Callable[[np.ndarray], np.ndarray]  # max over W of each row's product with w


class TooSlow(ValueError):
    """The loop takes so long to settle that its set has too many rows."""


class Rows(NamedTuple):
    """`a @ z ≤ b`, and what each row stands for."""

    a: np.ndarray
    b: np.ndarray
    names: list[str]

    def only(self, kept: np.ndarray) -> "Rows":
        return Rows(self.a[kept], self.b[kept], [self.names[index] for index in np.flatnonzero(kept)])

    def in_units(self, units: np.ndarray) -> "Rows":
        sizes = np.abs(self.a) @ units
        sizes = np.where(sizes > 0, sizes, 1)
        return Rows(self.a * units / sizes[:, None], self.b / sizes, self.names)


class Admissible(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    rounding: np.ndarray  # of each row's value
    drift: np.ndarray  # the rounding of each entry of the next state
    centre: np.ndarray  # the r whose steady state lies deepest inside
    extent: np.ndarray  # a bound on each entry of z
    edge: np.ndarray  # where the range of each state was cut, and else inf


def admissible_set(
    A: np.ndarray, B: np.ndarray, K: np.ndarray, states: Rows, inputs: Rows, support: Support, unit: float
) -> Admissible:
    """`states` and `inputs` are limits on x and on u, and `unit` is the rounding unit of the run.

    The set is found in units of its own range, without the limits that lie too far to bind.
    """
    (N, M), loop = B.shape, A - B @ K
    states, inputs = (rows.only(np.isfinite(rows.b)) for rows in (states, inputs))
    share, axes = max((N + M + 2) * unit, 1e-12), np.vstack([np.eye(N), K])
    a = np.block([[states.a, np.zeros((len(states.a), M))], [-inputs.a @ K, inputs.a]])
    b = np.append(states.b, inputs.b)
    pushed = np.maximum(_summed(axes, loop, support), _summed(-axes, loop, support))
    step = np.block([[loop, B], [np.zeros((M, N)), np.eye(M)]])
    reach, cut = working_range(a, b, np.arange(len(b)) < len(states.b), step, pushed, share)
    near = ~(np.abs(a) @ np.where(cut, reach, _SLACK * reach) < b)
    reach = np.where(cut, reach, 1.5 * reach)  # so that a bound which the limits imply is never met
    states, inputs = states.only(near[: len(states.b)]), inputs.only(near[len(states.b) :])

    d, e = np.split(2.0 ** np.round(np.log2(reach)), [N])
    states, largest_x = _bounded(states.in_units(d), reach[:N] / d, cut[:N], d)
    found = _balanced_set(
        *in_units(A, B, d, e),
        K / e[:, None] * d,
        states,
        inputs.in_units(e),
        lambda rows: support(rows / d),
        share,
        largest_x,
    )
    units = np.append(d, e)
    scaled = found.a / units, found.b, found.rounding, found.drift * d, found.centre * e, found.extent * units
    return Admissible(*scaled, np.where(cut[:N], reach[:N], np.inf))


def _bounded(states: Rows, reach: np.ndarray, cut: np.ndarray, units: np.ndarray) -> tuple[Rows, np.ndarray]:
    """`states`, with a limit at its `reach` on each entry whose range is `cut`, and the bound on each entry."""
    own, axes = extent_of(states.a, states.b), np.vstack([np.eye(len(reach)), -np.eye(len(reach))])
    free = np.flatnonzero(np.tile(cut & (own > reach), 2))
    names = [f"|x[{index}]| ≤ {reach[index] * units[index]:.3g}" for index in free % len(reach)]
    rows = Rows(np.vstack([states.a, axes[free]]), np.append(states.b, np.tile(reach, 2)[free]), states.names + names)
    return rows, np.minimum(own, reach)


def _balanced_set(
    A: np.ndarray,
    B: np.ndarray,
    K: np.ndarray,
    states: Rows,
    inputs: Rows,
    support: Support,
    share: float,
    largest_x: np.ndarray,
) -> Admissible:
    (N, M), loop = B.shape, A - B @ K
    G = np.linalg.solve(np.eye(N) - loop, B)
    spans = extent_of(inputs.a, inputs.b)
    # Both are imposed, so that the bounds on rounding hold. The offset's unit is its reach, to a factor of √2.
    extent = np.concatenate([largest_x, np.minimum(np.abs(K) @ largest_x + spans, 1.5)])
    in_input = share * (np.abs(K) @ largest_x + extent[N:])
    largest_w = np.maximum(np.abs(support(np.eye(N))), np.abs(support(-np.eye(N))))
    largest_u = np.minimum(spans, in_input / share)
    drift = share * (np.abs(A) @ largest_x + np.abs(B) @ largest_u + largest_w) + np.abs(B) @ in_input

    a = np.block([[states.a, np.zeros((len(states.a), M))], [-inputs.a @ K, inputs.a]])
    first = Rows(a, np.concatenate([states.b, inputs.b - np.abs(inputs.a) @ in_input]), states.names + inputs.names)
    steady = a[:, :N] @ G + a[:, N:]
    pushed, rounded = (_summed(a[:, :N], loop, each) for each in (support, lambda rows: np.abs(rows) @ drift))
    room = first.b - pushed - rounded
    centre = _centre(steady, room, extent[N:], first.names, pushed, rounded)
    # Later rows tend to the steady ones, and stop only if the linear program can tell the two apart.
    spare = room - steady @ centre
    margin = np.clip(4 * _LP_TOLERANCE * (np.abs(steady) @ extent[N:]), STEADY_MARGIN * spare, spare / 2)

    program = _Program(extent)
    for row, bound in zip(np.hstack([np.zeros((len(a), N)), steady]), room - margin, strict=True):
        program.add(row, bound)
    pending = collections.deque(zip(first.a, first.b, strict=True))
    for row, bound in pending:
        program.add(row, bound)
    while pending:
        row, bound = pending.popleft()
        later = np.concatenate([row[:N] @ loop, row[:N] @ B + row[N:]])
        bound = bound - support(row[None, :N])[0] - np.abs(row[:N]) @ drift
        if program.cuts(later, bound):
            program.add(later, bound)
            pending.append((later, bound))
            if len(program.rows) > MOST_ROWS:
                raise TooSlow(
                    f"The number of inequalities is above the limit of {MOST_ROWS:,}. "
                    "Give Safe a gain that settles in fewer steps, or sample the plant more slowly."
                )
    a, b = program.pruned(N)
    return Admissible(a, b, share * (np.abs(a) @ extent + np.abs(b)), drift, centre, extent, largest_x)


def _summed(rows: np.ndarray, loop: np.ndarray, support: Support) -> np.ndarray:
    """`Σ_j support(rows @ loopʲ)`. Past 2,048 terms it is estimated from a sample, on which no guarantee rests."""
    total, stride, jump, start = np.zeros(len(rows)), 1, loop, np.abs(rows).max(initial=0)
    for turn in range(60):
        block = []
        for _ in range(256):
            block.append(rows)
            rows = rows @ jump
        total += stride * support(np.concatenate(block)).reshape(256, -1).sum(axis=0)
        if np.abs(rows).max(initial=0) * stride <= 1e-12 * start:
            break
        if turn >= 7 and turn % 2:
            stride, jump = 2 * stride, jump @ jump
    return total


def _centre(
    steady: np.ndarray, room: np.ndarray, extent: np.ndarray, names: list[str], pushed: np.ndarray, rounded: np.ndarray
) -> np.ndarray:
    """The r that leaves most room under every limit. If there is none, the error says what would do."""

    def most(weights: np.ndarray, bounds: np.ndarray, cap: float) -> scipy.optimize.OptimizeResult:
        ranges = [*((-each, each) for each in extent), (None, cap)]
        return scipy.optimize.linprog(
            -np.eye(len(extent) + 1)[-1], np.column_stack([steady, weights]), bounds, bounds=ranges
        )

    widths = np.abs(room + pushed) + np.abs(pushed) + rounded
    widths = np.where(widths > 0, widths, 1)
    deepest = most(widths, room, 1)
    if deepest.status == 0 and deepest.x[-1] > 1e-9:
        return deepest.x[:-1]
    scaled = most(pushed, room + pushed, 1)
    explaining = scaled if scaled.status == 0 and scaled.x[-1] > 0 else deepest
    shares = np.abs(explaining.ineqlin.marginals) * widths
    binding_names = " together with ".join(
        names[index] for index in np.argsort(-shares)[:3] if shares[index] > 1e-6 * shares.max()
    )
    if explaining is scaled:
        digits = 10 ** np.floor(np.log10(scaled.x[-1]) - 2)
        factor = np.floor(0.999 * scaled.x[-1] / digits) * digits
        mend = f"The largest set that would do is {factor:.3g} times the one given"
    elif (without_rounding := most(widths, room + pushed + rounded, 1)).status == 0 and without_rounding.x[-1] > 1e-9:
        mend = "No set would do, since rounding alone is too large; use float64, or limits that are less far apart"
    else:
        mend = "No set would do, since no steady state meets it"
    raise ValueError(
        f"The limit {binding_names} cannot be kept under these disturbances. {mend}. Another gain may help."
    )


class _Program:
    """The rows so far, in a linear program that starts each solve from the last. It works in units of `extent`."""

    def __init__(self, extent: np.ndarray) -> None:
        import highspy  # here, so that every other controller runs without it

        self.optimal = highspy.HighsModelStatus.kOptimal
        self.extent, self.columns = extent, np.arange(len(extent), dtype=np.int32)
        self.rows: list[tuple[np.ndarray, float]] = []
        self.solver = highspy.Highs()
        options: dict[str, Any] = {"output_flag": False, "presolve": "off", "simplex_strategy": 4}
        for name, value in (
            options | {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        ).items():
            self.solver.setOptionValue(name, value)
        self.solver.addVars(len(extent), np.full(len(extent), -1.0), np.ones(len(extent)))

    def add(self, row: np.ndarray, bound: float) -> None:
        if (size := np.abs(row * self.extent).sum()) > 0:
            self.rows.append((row, bound))
            self.solver.addRow(-np.inf, bound / size, len(row), self.columns, row * self.extent / size)

    def cuts(self, row: np.ndarray, bound: float) -> bool:
        """Whether the row removes a point of the set. In doubt, it does."""
        if 2 * (size := np.abs(row * self.extent).sum()) <= bound:
            return False
        self.solver.changeColsCost(len(row), self.columns, -row * self.extent / size)
        self.solver.run()
        solved = self.solver.getModelStatus() == self.optimal
        return not (solved and -self.solver.getObjectiveValue() <= bound / size - _LP_TOLERANCE)

    def pruned(self, N: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows that the others do not imply, with those of the program's own bounds that still matter."""
        axes = np.vstack([np.eye(len(self.extent)), -np.eye(len(self.extent))])
        for axis in axes[np.tile(self.columns >= N, 2)]:
            self.add(axis, np.abs(axis) @ self.extent)
        self.solver.changeColsBounds(
            len(self.columns), self.columns, *(np.full(len(self.columns), end) for end in (-2.0, 2.0))
        )
        kept = []
        for index, (row, bound) in enumerate(self.rows):
            size = np.abs(row * self.extent).sum()
            self.solver.changeRowBounds(index, -np.inf, np.inf)
            if self.cuts(row, bound):
                self.solver.changeRowBounds(index, -np.inf, bound / size)
                kept.append((row, bound))
        return np.array([row for row, _ in kept]), np.array([bound for _, bound in kept])
