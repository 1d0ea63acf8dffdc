"""How far steady states reach along a direction: for some gains, and at most for any. On the host, in float64.

The pairs (z, u) with `z = Az + Bu` form a space, in which a direction is a point y. A gain holds `s y` if the offset
`s (u + Kz)` lies in U. It is (γ, κ)-stabilising only if `a = (A − BK) z = z − Bv` has `‖a‖_P ≤ ρ‖z‖_P` for some P
with `I ⪯ P ⪯ κ²I`, where ρ = 1 − γ. The best P for that test leaves, with b = Bv and b⊥ its part across z,

    ‖z − b‖² ≤ ρ²‖z‖² + ρ (κ − 1/κ) ‖z‖ ‖b⊥‖
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jonc import checks
from jonc.problem.sets import Ball, Box, ConvexSet, check_set

_TRIED, _NARROWINGS = 64, 24  # offsets in each round of the search for the farthest, and its rounds


class Offsets(NamedTuple):
    """A box, or else a ball with the radius `high`."""

    low: np.ndarray | None
    high: np.ndarray

    @classmethod
    def of(cls, offsets: ConvexSet, size: int, user: str) -> "Offsets":
        check_set("offsets", offsets, size)
        checks.require_type("offsets", offsets, Box | Ball, f"a Box or a Ball, for {user}")  # type: ignore[arg-type]
        if isinstance(offsets, Ball):
            return cls(None, np.full(size, float(offsets.radius)))
        assert isinstance(offsets, Box)
        low, high = (np.broadcast_to(checks.to_host(each), size) for each in (offsets.low, offsets.high))
        if (low > 0).any() or (high < 0).any() or (low == high).any():
            raise ValueError(f"{user} measures reach from 0, so each offset's range must hold 0, and have a width.")
        return cls(low, high)

    @property
    def units(self) -> np.ndarray:
        return self.high if self.low is None else np.maximum(self.high, -self.low)

    def gauge(self, v: np.ndarray) -> np.ndarray:
        """The least t for which v lies in t U. A bound at 0 is widened by a hair, so that t is finite."""
        if self.low is None:
            return np.linalg.norm(v / self.high, axis=-1)
        return np.maximum(
            v / np.maximum(self.high, 1e-9 * self.units), v / np.minimum(self.low, -1e-9 * self.units)
        ).max(axis=-1)


class Space(NamedTuple):
    """`y` is the state `states @ y` and the input `inputs @ y`, in an orthonormal basis."""

    A: np.ndarray
    B: np.ndarray
    states: np.ndarray
    inputs: np.ndarray
    offsets: Offsets

    @classmethod
    def of(cls, A: np.ndarray, B: np.ndarray, offsets: Offsets) -> "Space":
        basis = scipy.linalg.svd(np.hstack([np.eye(len(A)) - A, -B]))[2][len(A) :].T
        return cls(A, B, basis[: len(A)], basis[len(A) :], offsets)

    def to_offset(self, gains: np.ndarray) -> np.ndarray:
        return self.inputs + gains @ self.states

    def reach(self, gains: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """That of each gain, [gains, directions]."""
        return 1 / self.offsets.gauge(directions @ self.to_offset(gains).mT)

    def directions(self, base: np.ndarray, count: int) -> np.ndarray:
        """Half are spread evenly, and half as the `base` gain spreads its offsets, since Z may be long and thin."""
        _, sizes, axes = np.linalg.svd(self.states)
        M = len(axes := axes[: np.count_nonzero(sizes > 1e-6 * sizes[0])])  # inputs that move no state add nothing to Z
        if M == 1:
            return np.vstack([axes, -axes])
        angles = 2 * np.pi * (np.arange(count // 2) + 0.25) / (count // 2)
        even = (
            np.c_[np.cos(angles), np.sin(angles)] if M == 2 else np.random.default_rng(0).normal(size=(count // 2, M))
        )
        spreading = np.linalg.qr(self.to_offset(base) @ axes.T / self.offsets.units[:, None], mode="r")
        both = np.vstack([even, even @ np.linalg.inv(spreading).T]) @ axes
        return both / np.linalg.norm(both, axis=1, keepdims=True)

    def outer(self, directions: np.ndarray, gamma: float, kappa: float) -> tuple[np.ndarray, np.ndarray]:
        """The reach that no gain passes, and the offset with which the inequality allows it, by a narrowing search."""
        z, rho, rng, box = directions @ self.states.T, 1 - gamma, np.random.default_rng(0), self.offsets
        length, (count, M) = np.linalg.norm(z, axis=1).clip(1e-300), directions.shape
        toward, squares = z / length[:, None] @ self.B, self.B.T @ self.B

        def score(v: np.ndarray) -> np.ndarray:
            """The larger root in ‖z‖, or a number below 0 that rises toward the offsets for which there is one."""
            along, whole = np.einsum("dm,dkm->dk", toward, v), ((v @ squares) * v).sum(axis=2).clip(0)
            slope = 2 * along + rho * (kappa - 1 / kappa) * np.sqrt((whole - along**2).clip(0))
            lacking = slope - 2 * np.sqrt((1 - rho**2) * whole) * (1 - 1e-12)
            root = (slope + np.sqrt((slope**2 - 4 * (1 - rho**2) * whole).clip(0))) / (2 * (1 - rho**2))
            return np.where(lacking >= 0, root, lacking)

        def on_edge(v: np.ndarray) -> np.ndarray:
            v = v if box.low is None else v.clip(box.low, box.high)
            return v / box.gauge(v).clip(1e-300)[..., None]

        corners = 2 * np.array(list(itertools.islice(itertools.product([-1, 1], repeat=M), 256)))
        first = np.vstack([corners, rng.normal(size=(4 * _TRIED, M))]) * box.units
        own = (z @ np.linalg.pinv(self.B).T)[:, None]
        tried = on_edge(
            np.hstack([own / box.gauge(own).clip(1e-300)[..., None], np.broadcast_to(first, (count, *first.shape))])
        )
        for step in 0.7 ** np.arange(_NARROWINGS + 1):
            best = tried[np.arange(count), score(tried).argmax(axis=1)]
            tried = on_edge(best[:, None] + step * box.units * np.vstack([np.zeros(M), rng.normal(size=(_TRIED, M))]))
        reach = score(best[:, None])[:, 0].clip(0) / length
        # Where the state stays at 0, the offset is the input, whatever the gain.
        return np.where(length > 1e-9, reach, 1 / box.gauge(directions @ self.inputs.T).clip(1e-300)), best
