"""Gains that are designed to reach far. On the host, in float64.

With X = P⁻¹, some gain contracts by ρ in the norm of P exactly where `ρ²X − AXAᵀ` is semidefinite across B's range.
By Parrott's theorem, one of those also holds z with the offset v exactly where `‖z − Bv‖_P ≤ ρ‖z‖_P`. Only the right
side of that is not convex in X, and it lies above its tangent. So each step of the convex-concave procedure shrinks v,
and stays valid. Each new gain is designed for the direction in which the bank falls shortest.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jonc.gains.certificates import certificate_within
from jonc.gains.inequalities import bordered, minimiser, symmetric
from jonc.gains.lqr import solve_lqr
from jonc.gains.reach import Space
from jonc.gains.search import rounded

MOST_WORK = 100 * 16**4  # gains, times the fourth power of the states. It takes a few minutes.
_MARGIN = 1e-3  # of γ and of κ, for the solver's error and for rounding
_STEPS, _SETTLED = 30, 2e-3  # of one design, and the share of reach that a step must add
_KEPT = 0.5  # the share of a design's reach below which its gain counts as spoiled
_PROBES = 1000
_BREADTH = 1e-3  # the weight of a gain's reach in other directions


class Designer(NamedTuple):
    """A metric is a matrix S with `P = SᵀS`. Each program uses the last one's coordinates, where X is near I."""

    space: Space
    gamma: float
    kappa: float

    @property
    def rho(self) -> float:
        return max(1 - self.gamma * (1 + _MARGIN), 0.0)

    def best_conditioned(self) -> np.ndarray | None:
        """The metric with the least condition number in which some gain contracts."""
        S, N = np.eye(len(self.space.A)), len(self.space.A)
        for _ in range(4):  # later rounds sharpen an answer that is far from I

            def conditions(x: np.ndarray, S: np.ndarray = S) -> list[np.ndarray]:
                return self._valid(S, symmetric(x, N), x[:, -1:, None] / np.linalg.cond(S) ** 2)

            if (x := minimiser(-np.eye(N * (N + 1) // 2 + 1)[-1], conditions)) is None:
                return None
            S = _rebased(S, symmetric(x, N))
        return S

    def shrunk(self, S: np.ndarray, y: np.ndarray, pull: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """One step: the next metric, and the reach along y. The tangent is taken where `Pz` is `pull`."""
        (N, M), z, size = self.space.B.shape, S @ self.space.states @ y, np.linalg.norm(S @ self.space.states @ y)
        xi = (z if pull is None else np.linalg.solve(S.T, pull)) / size
        B = S @ self.space.B * self.space.offsets.units
        B, unit = B / np.linalg.norm(B), size / np.linalg.norm(B)

        def conditions(x: np.ndarray) -> list[np.ndarray]:
            X, v = symmetric(x, N), x[:, -1 - M : -1]
            tangent = self.rho**2 * (2 * xi @ z / size - X @ xi @ xi)[:, None, None]
            floor = np.full((1, 1), 1 / (1 + (self.kappa - 1) * (1 - _MARGIN)) ** 2)
            holds = bordered(tangent, (z / size - v @ B.T)[..., None], X)
            return [*self._valid(S, X, floor), holds, *self._within(v, x[:, -1])]

        x = minimiser(np.eye(N * (N + 1) // 2 + M + 1)[-1], conditions)
        return (S, 0.0) if x is None or x[-1] <= 0 else (_rebased(S, symmetric(x, N)), 1 / (x[-1] * unit))

    def gain(self, S: np.ndarray, y: np.ndarray, others: np.ndarray) -> np.ndarray | None:
        """Of the gains that contract in this metric, the one that reaches farthest along y, and then along `others`."""
        (N, M), units, back = self.space.B.shape, self.space.offsets.units, np.linalg.inv(S)
        B, rho = S @ self.space.B, self.rho + _MARGIN * self.gamma / 2
        centre, lengths = central_gain(self.space, S), np.linalg.norm(B, axis=0)
        lengths = lengths.clip(1e-3 * (lengths * units).max() / units)  # an input may do nothing
        loop, points = S @ (self.space.A - self.space.B @ centre) @ back, np.vstack([y, others])
        offsets, seen = self.space.to_offset(centre) @ points.T / units[:, None], S @ self.space.states @ points.T
        slopes = np.kron(np.diag(1 / (lengths * units)), seen.T).reshape(M, len(points), M * N)

        def conditions(x: np.ndarray) -> list[np.ndarray]:
            J = loop - B / lengths @ x[:, :-1].reshape(-1, M, N)
            v = offsets[:, 0] + x[:, :-1] @ slopes[:, 0].T
            return [bordered(rho * np.eye(N), J, rho * np.eye(N)), *self._within(v, x[:, -1])]

        rows, weight = slopes[:, 1:].reshape(-1, M * N), _BREADTH / len(others)
        cost, squares = np.r_[weight * offsets[:, 1:].ravel() @ rows, 1], np.pad(weight * rows.T @ rows, (0, 1))
        x = minimiser(cost, conditions, squares)
        return None if x is None else rounded(centre + x[:-1].reshape(M, N) / lengths[:, None] @ S)

    def is_valid(self, gain: np.ndarray) -> bool:
        return certificate_within(self.space.A - self.space.B @ gain, self.gamma, self.kappa) is not None

    def _valid(self, S: np.ndarray, X: np.ndarray, floor: np.ndarray) -> list[np.ndarray]:
        """`floor · I ⪯ X ⪯ I` in the plant's own coordinates, and that some gain contracts."""
        (left, sizes, _), A = np.linalg.svd(S), S @ self.space.A @ np.linalg.inv(S)
        across = scipy.linalg.null_space((S @ self.space.B * self.space.offsets.units).T, rcond=1e-7)
        bounds = [np.eye(len(S)) - (left / sizes).T @ X @ (left / sizes), X - floor * (S @ S.T)]
        return bounds + [across.T @ (self.rho**2 * X - A @ X @ A.T) @ across] * bool(across.size)

    def _within(self, v: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
        """That v, in the offsets' units, lies in t U."""
        (low, high), units, t = self.space.offsets, self.space.offsets.units, t[:, None, None]
        if low is None:
            return [bordered(t, v[..., None], t * np.eye(len(units)))]
        return list(np.hstack([t[:, 0] * high / units - v, v - t[:, 0] * low / units]).T[..., None, None])


def central_gain(space: Space, S: np.ndarray) -> np.ndarray:
    """The one that contracts most in this metric."""
    units = space.offsets.units
    return units[:, None] * np.linalg.lstsq(S @ space.B * units, S @ space.A, rcond=1e-7)[0]


def first_gain(designer: Designer) -> tuple[np.ndarray, np.ndarray]:
    """The base gain, and a valid metric. It is 0 or an LQR gain if one will do, and else the best conditioned."""
    (A, B), S = designer.space[:2], designer.best_conditioned()
    if S is not None:
        lqr = solve_lqr(A, B, np.eye(len(A)), np.eye(len(B.T)))
        for gain in (np.zeros(B.T.shape), lqr, central_gain(designer.space, S)):
            if gain is not None and designer.is_valid(rounded(gain)):
                return rounded(gain), S
    offer = "" if S is None or not designer.kappa < (least := np.linalg.cond(S)) < 1e6 else f" to {1.01 * least:.3g}"
    raise ValueError(
        f"No gain was found with gamma={designer.gamma:g} and kappa={designer.kappa:g}. "
        f"Lower gamma, or raise kappa{offer}."
    )


def covering_gains(designer: Designer, base: np.ndarray, S: np.ndarray, size: int, advance: Callable) -> np.ndarray:
    """`size` gains, from `base` on. With one input, two may reach all of Z, and the rest repeat them."""
    space, gains, metrics = designer.space, [base], [S]
    probes = space.directions(base, _PROBES)
    (outer, offsets), reach = space.outer(probes, designer.gamma, designer.kappa), space.reach(base[None], probes)
    # The outer bound may be loose. The nearest design tells by how much.
    shares, distances = np.ones(len(probes)), np.full(len(probes), np.inf)
    places = probes @ space.to_offset(base).T / space.offsets.units
    places = np.hstack([probes, places / np.linalg.norm(places, axis=1, keepdims=True)])
    lower = designer.kappa / 4.0 ** np.arange(1 + max(0, np.log(designer.kappa / np.linalg.cond(S)) // np.log(4)))

    def design(at: int, best: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool] | None:
        """A gain, its metric, and whether it falls far short. Rounding can spoil one, and then a lower κ is tried."""
        leader, y = metrics[reach[:, at].argmax()], probes[at]
        others = (probes * best[:, None])[:: max(1, len(probes) // 16)]
        for each in (designer._replace(kappa=kappa) for kappa in lower):
            metric, far = _designed(each, y, leader, _pull(each, y * outer[at], offsets[at]))
            gain = each.gain(metric, y * far, others) if far else None
            if gain is None or not designer.is_valid(gain):
                continue
            if (kept := space.reach(gain[None], y[None]).item()) > min(best[at], _KEPT * far):
                return gain, metric, each.kappa < designer.kappa or kept < _KEPT * far
        return None

    rejected = 0
    for _ in range(2 * size):
        best, spacing = reach.max(axis=0), (distances > 1e-9) * (1 + 0.1 * distances.clip(max=1))
        if len(gains) == size or not (lacking := shares * outer / best * spacing).any():
            break
        if found := design(at := int(lacking.argmax()), best):
            gains, metrics, rejected = [*gains, found[0]], [*metrics, found[1]], rejected + found[2]
            reach = np.vstack([reach, space.reach(found[0][None], probes)])
            advance(1)
        nearer = (apart := np.linalg.norm(places - places[at], axis=1)) < distances
        shares, distances = np.where(nearer, reach[:, at].max() / outer[at], shares), np.minimum(distances, apart)
    advance(size - len(gains))
    if rejected > max(1, size // 10):
        warnings.warn(
            f"{rejected} of the gains fall far short of their designs. At so large a kappa, each gain reaches far "
            "only along a sliver, and the bank may cover little of Z; see theorem.coverage.",
            stacklevel=3,
        )
    return np.resize(gains, (size, *base.shape))


def _designed(designer: Designer, y: np.ndarray, leader: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, float]:
    """From the metric of the gain that reaches farthest so far, or else from that of the outer bound."""
    if not np.linalg.norm(designer.space.states @ y) > 1e-9:
        return leader, 0.0
    now = max(designer.shrunk(leader, y), designer.shrunk(leader, y, pull), key=lambda found: found[1])
    for _ in range(_STEPS):
        last, now = now, designer.shrunk(now[0], y)
        if now[1] <= last[1] * (1 + _SETTLED):
            return max(last, now, key=lambda found: found[1])
    return now


def _pull(designer: Designer, y: np.ndarray, v: np.ndarray) -> np.ndarray:
    """`Pz` for a unit direction, where P is best for the outer bound's test."""
    z = designer.space.states @ y
    a = z - designer.space.B @ v
    longest = np.linalg.eigh(np.outer(a, a) - designer.rho**2 * np.outer(z, z))[1][:, 0]
    return (z + (designer.kappa**2 - 1) * longest * (longest @ z)) / np.linalg.norm(y)


def _rebased(S: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The metric in whose coordinates X is I."""
    values, vectors = np.linalg.eigh(X)
    return (vectors / np.sqrt(values.clip(1e-8 * abs(values[-1]) + 1e-300))).T @ S
