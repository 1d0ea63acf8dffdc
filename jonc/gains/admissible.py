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

import highspy
import numpy as np
import scipy  # which loads each of its parts on first use

MOST_STATES, MOST_INPUTS, MOST_ROWS = 16, 6, 2_500
STEADY_MARGIN = 1e-3  # of the room that each limit leaves for steady states
REACH = 100  # a direction that no limit bounds is followed this many times as far as the others
_DOUBT = 1e-9  # the error of a linear program, as a share of its objective's range

Support = Callable[[np.ndarray], np.ndarray]  # max over W of each row's product with w


class TooSlow(ValueError):
    """The loop takes so long to settle that its set has too many rows."""


class Rows(NamedTuple):
    """`a @ z ≤ b`, and what each row stands for."""

    a: np.ndarray
    b: np.ndarray
    names: list[str]


class Admissible(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    rounding: np.ndarray  # of each row's value
    drift: np.ndarray  # the rounding of each entry of the next state
    centre: np.ndarray  # the r whose steady state lies deepest inside
    extent: np.ndarray  # a bound on each entry of z


def admissible_set(
    A: np.ndarray, B: np.ndarray, K: np.ndarray, states: Rows, inputs: Rows, support: Support, unit: float
) -> Admissible:
    """`states` and `inputs` are limits on x and on u, and `unit` is the rounding unit of the run."""
    (N, M), loop = B.shape, A - B @ K
    G, share = np.linalg.solve(np.eye(N) - loop, B), max((N + M + 2) * unit, 1e-12)
    states, largest_x = _bounded(states, inputs, loop, G, support)
    spans = [_extent(inputs.a, inputs.b), np.abs(np.linalg.pinv(G)) @ largest_x]
    guess = np.abs(K) @ largest_x + np.where(np.isfinite(spans[0]), spans[0], REACH * (spans[1].max() or 1))
    # Both are imposed, so that the bounds on rounding hold.
    extent = np.concatenate([largest_x, np.minimum(guess, REACH * (spans[1].max() or np.inf))])
    in_input = share * (np.abs(K) @ largest_x + extent[N:])
    largest_w = np.maximum(np.abs(support(np.eye(N))), np.abs(support(-np.eye(N))))
    largest_u = np.minimum(spans[0], in_input / share)
    drift = share * (np.abs(A) @ largest_x + np.abs(B) @ largest_u + largest_w) + np.abs(B) @ in_input

    a = np.block([[states.a, np.zeros((len(states.a), M))], [-inputs.a @ K, inputs.a]])
    first = Rows(a, np.concatenate([states.b, inputs.b - np.abs(inputs.a) @ in_input]), states.names + inputs.names)
    steady = a[:, :N] @ G + a[:, N:]
    pushed, rounded = (_summed(a[:, :N], loop, each) for each in (support, lambda rows: np.abs(rows) @ drift))
    room = first.b - pushed - rounded
    centre = _centre(steady, room, extent[N:], first.names, pushed, rounded)
    # Later rows tend to the steady ones, and stop only if the linear program can tell the two apart.
    spare = room - steady @ centre
    margin = np.clip(4 * _DOUBT * (np.abs(steady) @ extent[N:]), STEADY_MARGIN * spare, spare / 2)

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
    return Admissible(a, b, share * (np.abs(a) @ extent + np.abs(b)), drift, centre, extent)


def _extent(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """How far the set reaches from 0 along each axis, and inf where it has no end."""
    reach = np.zeros(a.shape[1])
    for index, sign in np.ndindex(len(reach), 2):
        found = scipy.optimize.linprog((-1) ** sign * np.eye(len(reach))[index], a, b, bounds=(None, None))
        if found.status == 2 and scipy.optimize.linprog(0 * reach, a, b, bounds=(None, None)).status == 2:
            raise ValueError("The limits contradict each other: no point meets them all.")
        reach[index] = max(reach[index], abs(found.fun) if found.status == 0 else np.inf)
    return reach


def _bounded(states: Rows, inputs: Rows, loop: np.ndarray, G: np.ndarray, support: Support) -> tuple:
    """`states`, with a far limit on each entry that has none, and the bound on each entry."""
    reach, axes = _extent(states.a, states.b), np.vstack([np.eye(len(loop)), -np.eye(len(loop))])
    free = np.tile(np.isinf(reach), 2)
    distances = np.abs(states.b) / np.linalg.norm(states.a, axis=1).clip(1e-300)
    driven = np.abs(inputs.b).max(initial=0) * (0 if len(states.b) else np.abs(G).max())
    far = REACH * (max(*distances, driven, *_summed(axes, loop, support)) or 1)
    names = [f"|x[{index % len(loop)}]| ≤ {far:.3g}" for index in np.flatnonzero(free)]
    rows = Rows(np.vstack([states.a, axes[free]]), np.append(states.b, np.full(free.sum(), far)), states.names + names)
    return rows, np.where(np.isinf(reach), far, reach)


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
        ranges = [*((-each / 2, each / 2) for each in extent), (None, cap)]
        return scipy.optimize.linprog(
            -np.eye(len(extent) + 1)[-1], np.column_stack([steady, weights]), bounds, bounds=ranges
        )

    widths = np.abs(room + pushed) + np.abs(pushed) + rounded
    widths = np.where(widths > 0, widths, 1)
    deepest = most(widths, room, 1)
    if deepest.status == 0 and deepest.x[-1] > 1e-9:
        return deepest.x[:-1]
    scaled = most(pushed, room + pushed, 1)
    blamed = scaled if scaled.status == 0 and scaled.x[-1] > 0 else deepest
    shares = np.abs(blamed.ineqlin.marginals) * widths
    culprits = " together with ".join(
        names[index] for index in np.argsort(-shares)[:3] if shares[index] > 1e-6 * shares.max()
    )
    if blamed is scaled:
        digits = 10 ** np.floor(np.log10(scaled.x[-1]) - 2)
        factor = np.floor(0.999 * scaled.x[-1] / digits) * digits
        mend = f"The largest set that would do is {factor:.3g} times the one given"
    elif most(widths, room + pushed + rounded, 1).x[-1] > 1e-9:
        mend = "No set would do, since rounding alone is too large; use float64, or limits that are less far apart"
    else:
        mend = "No set would do, since no steady state meets it"
    raise ValueError(f"The limit {culprits} cannot be kept under these disturbances. {mend}. Another gain may help.")


class _Program:
    """The rows so far, in a linear program that starts each solve from the last. It works in units of `extent`."""

    def __init__(self, extent: np.ndarray) -> None:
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
        solved = self.solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return not (solved and -self.solver.getObjectiveValue() <= bound / size - _DOUBT)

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
