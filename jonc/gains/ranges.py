"""How far the state and the offset of a governed plant can range, in whatever units, and however far some limits lie.

Rounding grows with that range, so a limit that cannot bind must not set it. Where the limits leave an entry free, or
so nearly free that rounding would outweigh the disturbances, its range is cut.
"""

import numpy as np
import scipy  # which loads each of its parts on first use

REACH = 100  # an entry that no limit bounds is followed this many times as far as its nearest limit
_FREE = 1e9  # times its own scale, beyond which an entry counts as unbounded


def extent(a: np.ndarray, b: np.ndarray, box: float | None = None) -> np.ndarray:
    """How far `a @ z ≤ b` reaches from 0 along each axis, within ±`box`, and inf where it has no end."""
    reach, sizes = np.zeros(a.shape[1]), np.abs(a).sum(axis=1).clip(1e-300)
    a, b, ends = a / sizes[:, None], np.clip(b, -1e12 * sizes, 1e12 * sizes) / sizes, (box and -box, box)
    if scipy.optimize.linprog(0 * reach, a, b, bounds=ends).status == 2:
        raise Contradiction("The limits contradict each other: no point meets them all.")
    for index, sign in np.ndindex(len(reach), 2):
        found = scipy.optimize.linprog((-1) ** sign * np.eye(len(reach))[index], a, b, bounds=ends)
        reach[index] = max(reach[index], abs(found.fun) if found.status == 0 else box or np.inf)
    return reach


class Contradiction(ValueError):
    pass


def working_range(
    a: np.ndarray, b: np.ndarray, own: np.ndarray, step: np.ndarray, pushed: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """A bound on each entry of z while `a @ z ≤ b` holds under `z' = step @ z` for ever, and where that was cut.

    `own` marks the rows that limit the state itself, `pushed` is how far the disturbances move each entry, and `share`
    is the rounding of a sum.
    """
    later, power = [a], step
    for doubling in range(40):
        later += [a @ power] * (doubling < 8 or doubling == 39)
        power = power @ power if np.abs(power - power @ power).max() > 0 else power
    rows, bounds = np.vstack(later), np.tile(b, len(later))
    scale = np.maximum(_nearest(rows[bounds != 0], bounds[bounds != 0]), pushed)
    known = np.where(np.isfinite(scale), scale, pushed)
    for _ in scale:  # an entry that no limit sees is as large as the others make it
        known = np.where(np.isfinite(scale), scale, np.maximum(known, np.abs(step - np.diag(np.diag(step))) @ known))
    scale = np.where(known > 0, known, 1)

    # A linear program sees only a few digits, so the range is narrowed a few digits at a time.
    reach = _FREE * scale
    for _ in range(12):
        try:
            found = np.maximum(extent(rows * reach, bounds, 1), 1e-4)
        except Contradiction:  # which the search for the set will name
            return np.minimum(reach, REACH * scale), np.ones(len(scale), bool)
        if ((narrower := np.maximum(1.01 * found * reach, 1e-3 * scale)) > reach / 2).all():
            break
        reach = np.minimum(reach, narrower)

    near, share = _nearest(a[own], b[own]), max(share, 1e-8)
    near = np.where(np.isfinite(near), near, scale)
    harmful = (share * reach > np.maximum(1e-3 * near, pushed)) & (near + pushed > 0)
    cut = harmful | (reach > _FREE * scale / 2)
    instead = np.where(near > 0, REACH * np.maximum(near, pushed), 1e-2 * pushed / share)
    return np.where(cut, np.where(instead > 0, instead, REACH * scale), reach), cut


def _nearest(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Where the nearest row meets each axis."""
    with np.errstate(all="ignore"):
        return np.where(a != 0, np.abs(b[:, None] / a), np.inf).min(axis=0, initial=np.inf)
