"""Linear algebra that is fast at tiny sizes and keeps full precision on accelerators.

XLA's CPU back end is very slow at batched tiny matrix products and at reductions over a short axis. Sums of up to
`SHORT` terms and the smallest products are therefore written out, which fuses into vector code under `vmap`. Larger
ones are real products at the highest precision, since accelerators otherwise multiply in TF32 or bfloat16.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jonc._xla.contraction import SHORT, added, contracted
from jonc._xla.entrywise import once, variation

TINY = 6
T = TypeVar("T")


def frozen(tree: T, *, unless: Bool[Array, ""] | None = None) -> T:
    """`tree` with no derivatives."""

    def freeze(leaf: Array) -> Array:
        return jax.lax.stop_gradient(leaf) if unless is None else jnp.where(unless, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(lambda leaf: freeze(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def off_zero(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """`value`, with each exact 0 moved by so little that only a square root notices."""
    return value + jnp.where(value == 0, 1e-40 if epsilon() < 1e-10 else 1e-10, 0)


def with_derivatives_of(twin: T, tree: T) -> T:
    """The values of `tree`, and the derivatives of `twin`."""
    return jax.tree.map(lambda x, twin: x + variation(twin) if eqx.is_inexact_array(x) else x, frozen(tree), twin)


def smooth_at_zero(function: Callable[[Any], T], argument: Any) -> T:
    """`function(argument)`, with derivatives that are taken just off the zeros of `argument`."""
    return with_derivatives_of(function(jax.tree.map(off_zero, argument)), function(argument))


def total(terms: Float[Array, "... n"]) -> Float[Array, "..."]:
    """The sum over the last axis."""
    if not 0 < terms.shape[-1] <= SHORT:
        return terms.sum(axis=-1)
    return added(jnp.unstack(terms, axis=-1))


def higher(known: Float[ArrayLike, "..."], new: Float[Array, "..."]) -> Float[Array, "..."]:
    """The larger of the two, in one instruction. A NaN in `new` is passed over."""
    return jnp.where(new > known, new, known)


def largest(terms: Array) -> Array:
    """The maximum over the last axis, which for truth values is `any`."""
    if terms.shape[-1] > SHORT:
        return terms.max(axis=-1)
    return functools.reduce(jnp.maximum, jnp.unstack(terms, axis=-1))


def largest_entry(table: Float[Array, "m n"]) -> Float[Array, ""]:
    """`table.max()`. XLA does not vectorise a real reduction over the trials."""
    return once(largest(once(largest(table))))


def entry_sum(table: Float[Array, "m n"]) -> Float[Array, ""]:
    """`table.sum()`, likewise."""
    return once(total(once(total(table))))


def dot(a: Float[Array, "... n"], b: Float[Array, "... n"]) -> Float[Array, "..."]:
    if a.shape[-1] != b.shape[-1]:
        raise ValueError(f"A product needs last axes of one length, but got the shapes {a.shape} and {b.shape}.")
    rank, kind = max(a.ndim, b.ndim), jnp.result_type(a, b)
    a, b = (jax.lax.expand_dims(jnp.asarray(each, kind), range(rank - each.ndim)) for each in (a, b))
    return contracted(a, b, (rank - 1,)).squeeze(-1)


def matvec(matrix: Float[Array, "... m n"], vector: Float[Array, "... n"]) -> Float[Array, "... m"]:
    """`matrix @ vector`. A stack of matrices takes one vector, or one for each."""
    if vector.ndim == 1 and len(vector) > TINY:
        # With the vector first, `vmap` leaves the trials on the first axis, and nothing is transposed.
        return jnp.tensordot(vector, matrix, (0, -1), precision="highest")
    return dot(matrix, vector[..., None, :])


def matmul(a: Float[Array, "... m k"], b: Float[Array, "... k n"]) -> Float[Array, "... m n"]:
    if a.shape[-1] > 2 * TINY:
        return jnp.matmul(a, b, precision="highest")
    return dot(a[..., :, None, :], b.mT[..., None, :, :])


def precise_matmul(a: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """`a @ b` with half as many digits again, for a residual whose terms all but cancel."""
    digits = jnp.finfo(a.dtype)
    a, b = a[:, None], b.T
    short_a, short_b = (jax.lax.reduce_precision(x, digits.nexp, (digits.nmant - 1) // 2) for x in (a, b))
    exact = short_a * short_b
    # Rounded to the last place of a number above their sum, the terms add without error (Rump, Ogita and Oishi, 2008).
    above = jax.lax.reduce_precision(8 * jnp.abs(exact).sum(-1, keepdims=True), digits.nexp, 0)
    coarse = (above + exact) - above
    return coarse.sum(-1) + ((exact - coarse) + (a - short_a) * b + short_a * (b - short_b)).sum(-1)


def quadratic_form(matrix: Float[Array, "... n n"], vectors: Float[Array, "... n"]) -> Float[Array, "..."]:
    """`vᵀ matrix v` for each v."""
    return dot(vectors, matvec(matrix, vectors))


def congruence(matrix: Float[Array, "n n"], basis: Float[Array, "n m"]) -> Float[Array, "m m"]:
    """`basisᵀ matrix basis`: a quadratic form in other coordinates."""
    return matmul(basis.T, matmul(matrix, basis))


def safe_sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root whose derivatives at 0 are 0, not NaN."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def norm(vector: Float[Array, "... n"]) -> Float[Array, "..."]:
    return safe_sqrt(dot(vector, vector))


def ratio(numerator: Float[ArrayLike, "..."], denominator: Float[Array, "..."]) -> Float[Array, "..."]:
    """A quotient that is 0, with finite derivatives, where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def precision() -> np.dtype:
    return np.dtype(np.float64 if jax.enable_x64.value else np.float32)


def epsilon() -> float:
    """The rounding unit of the working precision."""
    return float(np.finfo(precision()).eps)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """`jnp.diagonal` without its gather, which does not fuse."""
    return total(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0))


class RunningSum(eqx.Module, Generic[T]):
    """A compensated (Kahan) sum of pytrees. Regret is a small difference of long sums, which drift in float32."""

    value: T
    lost: T

    @classmethod
    def zeros_like(cls, term: T) -> "RunningSum[T]":
        zeros = jax.tree.map(jnp.zeros_like, term)
        return cls(zeros, zeros)

    def toward(self, sample: T, rate: Float[ArrayLike, "..."]) -> "RunningSum[T]":
        """A running average, moved by the share `rate`. Plain float32 would lose a move of 1/t in a long run."""
        return self.add(jax.tree.map(lambda new, old: rate * (new - old), sample, self.value))

    def add(self, term: T, *, decay: Float[ArrayLike, ""] = 1.0) -> "RunningSum[T]":
        """`decay * sum + term`."""
        kept = jax.tree.map(lambda value: decay * value, self.value)
        owed = jax.tree.map(lambda term, lost: term + decay * lost, term, self.lost)
        value = jax.tree.map(jnp.add, kept, owed)
        lost = jax.tree.map(lambda owed, value, kept: owed - (value - kept), owed, value, kept)
        return RunningSum(value, jax.lax.stop_gradient(lost))
