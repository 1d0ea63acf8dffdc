"""A finite set of certified gains."""

import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jonc import checks
from jonc.checks import Numbers
from jonc.gains.certificates import Certificate, best_certificate, certificate_within, halves, halving_time, least_kappa
from jonc.gains.covering import MOST_WORK, Designer, covering_gains, first_gain
from jonc.gains.inequalities import MOST_STATES
from jonc.gains.lqr import host_matrices, require_stabilising, spectral_radius
from jonc.gains.modes import require_stabilisable
from jonc.gains.reach import Offsets, Space
from jonc.gains.search import search_gains
from jonc.limits import require_room
from jonc.numerics import loops
from jonc.numerics.linalg import matmul
from jonc.numerics.solvers import is_definite
from jonc.problem.sets import ConvexSet
from jonc.problem.system import LinearSystem
from jonc.runtime.progress import progress_bar

# A changed plant or gain may leave this much of an error after a batch, where the certificate says ½. The slack lets
# finite differences and small model errors pass, and still contracts under any switching.
_SLACK = 0.55


class GainBank(eqx.Module):
    """The stabilising gains that BatchFTPL chooses among. Build one with `sample`, `cover` or `certify`.

    Attributes:
        gains: The gains, [size, M, N]. The first is the base gain, which rejects disturbances.
        gamma: A rate of decay that is certified for every gain.
        kappa: A bound on the condition numbers of those certificates.
        batch_length: The least H with `‖(A − BK)^H‖ ≤ ½` for every gain, so that switching every H steps is stable.
    """

    gains: Float[Array, "size M N"] = eqx.field(metadata=checks.GAIN)
    gamma: Float[np.float64, ""] = eqx.field(metadata=checks.FIXED)
    kappa: Float[np.float64, ""] = eqx.field(metadata=checks.FIXED)
    batch_length: int = eqx.field(static=True)
    _certified: tuple[Array, Array, Array] = eqx.field(repr=False, metadata=checks.FIXED)  # A, B and the gains
    _requested: tuple[bool, bool] = eqx.field(static=True, repr=False)  # whether the user set gamma, and kappa

    @classmethod
    def sample(
        cls,
        system: LinearSystem,
        size: int,
        *,
        key: PRNGKeyArray,
        gamma: float | None = None,
        kappa: float | None = None,
    ) -> "GainBank":
        """Search for gains that reach as many steady states as the limits allow. It runs on the host.

        With no limits, batches may be four times as long as the LQR gain's. The base gain is 0 if A itself meets the
        limits, and an LQR gain if not.

        Args:
            system: The plant.
            size: The number of gains.
            key: A JAX random key.
            gamma: The least rate of decay. A larger one gives shorter batches and fewer steady states. The default is
                None.
            kappa: The largest condition number of a certificate. The default is None.

        Returns:
            A certified bank.

        Raises:
            ValueError: If the plant cannot be stabilised, or the limits cannot be met. The message says what can be.

        Examples:
            >>> jonc.GainBank.sample(jonc.LinearSystem([[1.1]], [[1.0]]), 5, key=jax.random.key(0)).gains.shape
            (5, 1, 1)
        """
        A, B = host_matrices(system, "GainBank.sample")
        _check_limits(gamma, kappa)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(checks.random_key(key))))
        gains, gamma = search_gains(A, B, _checked_size(size, B), gamma, kappa, rng)
        return cls.certify(system, gains, gamma=gamma, kappa=kappa)

    @classmethod
    def certify(
        cls, system: LinearSystem, gains: Numbers, *, gamma: float | None = None, kappa: float | None = None
    ) -> "GainBank":
        """Make a bank of your own gains. It runs on the host.

        Args:
            system: The plant.
            gains: The gains, [size, M, N], with the base gain first.
            gamma: The rate of decay to certify. The default, None, computes one.
            kappa: The largest condition number to allow. The default, None, computes it.

        Returns:
            A certified bank.

        Raises:
            ValueError: If a gain does not stabilise the plant, or does not meet the limits.

        Examples:
            >>> jonc.GainBank.certify(jonc.LinearSystem([[0.9]], [[1.0]]), [[[0]], [[0.5]]]).batch_length
            7
        """
        A, B = host_matrices(system, "GainBank.certify")
        _check_limits(gamma, kappa)
        gains = checks.real_array("gains", gains, ndim=(3,))
        if not checks.is_concrete(gains):
            raise TypeError("GainBank.certify runs on the host; to differentiate, replace bank.gains with eqx.tree_at.")
        for index, gain in enumerate(np.asarray(gains)):
            require_stabilising(f"gains[{index}]", system, gain)
        closed = A - B @ checks.to_host(gains)
        batch_length = halving_time(closed)
        margin = 1 - max(map(spectral_radius, closed))
        # A γ near the margin needs a huge κ, so back off until both can be certified.
        rates, requested = [gamma] if gamma else 0.7 * margin * 0.5 ** np.arange(12), (bool(gamma), bool(kappa))

        def bank(rate: float, condition: float) -> "GainBank":
            return cls(
                gains, np.float64(rate), np.float64(condition), batch_length, (system.A, system.B, gains), requested
            )

        for rate in rates:
            if (needed := max(least_kappa(loop, rate) for loop in closed)) < np.inf and needed <= (kappa or np.inf):
                return bank(rate, kappa or needed * (1 + 1e-9))
        for rate in rates:  # the quick certificate is not the best one
            if (failing := _first_failing(closed, rate, kappa or np.inf)) is None:
                return bank(rate, kappa or max(_best_kappa(loop, rate) for loop in closed) * (1 + 1e-9))
        raise ValueError(
            f"gains[{failing}] {_shortfall(closed[failing], rate)} for gamma={rate:.4g}, kappa={kappa}. These gains "
            f"allow any gamma below {margin:.8g}, at a large enough kappa; leave the limits out to have them computed."
        )

    @classmethod
    def cover(cls, system: LinearSystem, offsets: ConvexSet, size: int, *, gamma: float, kappa: float) -> "GainBank":
        """Design gains that together reach nearly all of the paper's Z, which every (γ, κ)-stabilising gain adds to.

        It solves semidefinite programs on the host, and shows its progress in a terminal. The base gain is 0 if A
        itself meets the limits. `theorem.coverage` says how much of Z the bank reaches. A larger κ needs more gains.

        Args:
            system: The plant.
            offsets: A `Box` that holds 0, or a `Ball`.
            size: The number of gains. With one input, a few reach all of Z, and the rest repeat them.
            gamma: The least rate of decay.
            kappa: The largest condition number of a certificate.

        Returns:
            A certified bank.

        Raises:
            ValueError: If no gain meets the limits, or the design would take more than minutes.

        Examples:
            >>> system = jonc.LinearSystem([[0.5]], [[1.0]])
            >>> bank = jonc.GainBank.cover(system, jonc.Box(-1, 1), 2, gamma=0.2, kappa=2)
            >>> round(float(jonc.steady_state_map(system, bank.gains).max()), 1)
            5.0
        """
        (A, B), size = host_matrices(system, "GainBank.cover"), _checked_size(size, system.B)
        if gamma is None or kappa is None:
            raise ValueError("GainBank.cover needs both gamma and kappa, since they define Z.")
        _check_limits(gamma, kappa)
        if len(A) > MOST_STATES or size * max(len(A), 8) ** 4 > MOST_WORK:
            most = MOST_WORK // max(len(A), 8) ** 4 * (len(A) <= MOST_STATES)
            raise ValueError(
                f"Designing {size:,} gains for {len(A)} states would take more than minutes. Use GainBank.sample"
                + (f", or at most {most:,} gains." if most else ".")
            )
        require_stabilisable(A, B)
        designer = Designer(Space.of(A, B, Offsets.of(offsets, B.shape[1], "GainBank.cover")), gamma, kappa)
        base, metric = first_gain(designer)
        with progress_bar("Designing gains", size - 1, shown=sys.stderr.isatty()) as advance:
            gains = covering_gains(designer, base, metric, size, advance)
        held, limits = checks.held(gains), (np.float64(gamma), np.float64(kappa))
        return cls(held, *limits, halving_time(A - B @ gains), (system.A, system.B, held), (True, True))

    def __len__(self) -> int:
        return self.gains.shape[-3]

    def certificate(self, index: int) -> Certificate:
        """The pair (S, J) for the gain K at `index`, on the plant as it was certified.

        It has `A − BK = S⁻¹ J S`, `‖J‖ ≤ 1 − gamma` and `‖S‖‖S⁻¹‖ ≤ kappa`.
        """
        A, B, _ = map(checks.to_host, self._certified)
        found = certificate_within(A - B @ checks.to_host(self.gains)[index], float(self.gamma), float(self.kappa))
        if found is None:
            raise ValueError(f"gains[{index}] has changed, and its certificate fails; call GainBank.certify again.")
        return found


def requested_limits(bank: GainBank) -> tuple[float | None, float | None]:
    """The γ and κ that the user set, as opposed to those that were computed."""
    gamma, kappa = bank._requested
    return float(bank.gamma) if gamma else None, float(bank.kappa) if kappa else None


@jax.jit
def still_certified(bank: GainBank, system: LinearSystem) -> Bool[Array, ""]:
    """Whether each batch still contracts, for a plant or gains that may have changed since they were certified."""
    bank, system = jax.lax.stop_gradient((bank, system))

    def contracts(gain: Float[Array, "M N"]) -> Bool[Array, ""]:
        power, square, steps = None, system.closed_loop(gain), bank.batch_length
        while steps:
            if steps % 2:
                power = square if power is None else matmul(power, square)
            square, steps = matmul(square, square), steps // 2
        assert power is not None
        room = _SLACK**2 * jnp.eye(system.state_size) - matmul(power.mT, power)
        return is_definite(room)

    def also(so_far: Bool[Array, ""], gain: Float[Array, "M N"]) -> tuple[Bool[Array, ""], None]:
        return so_far & contracts(gain), None

    pairs = zip(bank._certified, (system.A, system.B, bank.gains), strict=True)
    unchanged = jnp.stack([jnp.array_equal(then, now) for then, now in pairs]).all()
    # A loop of at most one turn is skipped unless some trial needs it. Under `vmap`, a `cond` never is.
    yes = jnp.array(True)
    return loops.iterate(lambda _: (loops.scan(also, yes, bank.gains)[0], ~yes), yes, 1, ~unchanged)[0]


def check_bank(bank: GainBank, system: LinearSystem) -> None:
    checks.require_type("bank", bank, GainBank, "a jonc.GainBank, from GainBank.sample or GainBank.certify")
    shape = (system.input_size, system.state_size)
    checks.require_shape("each gain of the bank", bank.gains.shape[1:], shape, "the plant's inputs by its states")
    if not suits(bank, system):
        raise ValueError(
            "The bank's certificate fails for this plant: A, B or the gains have changed, and a batch of "
            f"{bank.batch_length} steps no longer halves an error. Rebuild it with GainBank.certify or .sample."
        )


def suits(bank: GainBank, system: LinearSystem) -> bool:
    """`still_certified` on the host. What cannot be read passes."""
    now = system.A, system.B, bank.gains
    if not checks.is_concrete(now, bank._certified):
        return True
    if all(new is old or np.array_equal(new, old) for new, old in zip(now, bank._certified, strict=True)):
        return True
    A, B, gains = map(checks.to_host, now)
    with np.errstate(all="ignore"):
        powers = np.linalg.matrix_power(A - B @ gains, bank.batch_length)
        # The Frobenius norm is a bound that costs far less than singular values.
        return all(halves(power, 1, to=_SLACK) for power in powers[~((powers**2).sum(axis=(1, 2)) < _SLACK**2)])


def require_limits(bank: GainBank, system: LinearSystem | None = None) -> None:
    """Raise unless γ and κ still hold, for a plant or gains that may have changed since they were certified."""
    checks.require_type("bank", bank, GainBank, "a jonc.GainBank")
    now = *(bank._certified[:2] if system is None else (system.A, system.B)), bank.gains
    if checks.is_concrete(now) and not all(map(np.array_equal, now, bank._certified)):
        A, B, gains = map(checks.to_host, now)
        if (failing := _first_failing(A - B @ gains, float(bank.gamma), float(bank.kappa))) is not None:
            raise ValueError(
                f"A, B or the gains have changed, and gains[{failing}] no longer meets gamma={bank.gamma:.4g} and "
                f"kappa={bank.kappa:.4g}, on which Theorem 1 rests. Call GainBank.certify again."
            )


def _first_failing(closed: np.ndarray, gamma: float, kappa: float) -> Any:
    return next((index for index, loop in enumerate(closed) if certificate_within(loop, gamma, kappa) is None), None)


def _best_kappa(loop: np.ndarray, gamma: float) -> float:
    return np.inf if (found := best_certificate(loop, gamma)) is None else float(np.linalg.cond(found.S))


def _shortfall(loop: np.ndarray, gamma: float) -> str:
    if spectral_radius(loop) > 1 - gamma:
        return "decays too slowly"
    if (needed := _best_kappa(loop, gamma)) < 1e6 and len(loop) <= MOST_STATES:  # the solver is sure of no more
        return f"needs kappa={needed * (1 + 5e-4):.4g}"
    found = f" The one that was found has kappa={needed:.4g}, and a better one may exist." if needed < np.inf else ""
    return f"may meet the limits, but a certificate was not found.{found} That is"


def _check_limits(gamma: float | None, kappa: float | None) -> None:
    if gamma is not None and not 0 < gamma <= 1:
        raise ValueError(f"gamma must lie in (0, 1], but is {gamma}.")
    if kappa is not None and not 1 <= kappa < np.inf:
        raise ValueError(f"kappa must be finite and at least 1, but is {kappa}.")


def _checked_size(size: int, B: Any) -> int:
    size = checks.count("size", size)
    require_room(f"a bank of {size:,} gains", 8 * size * sum(B.shape) ** 2, "Use fewer.")
    return size
