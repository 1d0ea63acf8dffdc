"""Special functions of terms. Those that simulations spend time in work on a whole vector, and the rest call libm."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.special

from jonc._kernels import code
from jonc._kernels.arithmetic import absolute, builtin, called, in_c, maximum, minimum
from jonc._kernels.terms import (
    F32,
    I32,
    Term,
    assign,
    by_lane,
    c_function,
    c_type,
    in_any_lane,
    integers_like,
    variable,
    where,
)

_LN2_HIGH = 0.693359375  # with few bits, so that its product with an exponent is exact
_LN2_LOW = -2.1219444005469058e-4
_CENTRE = 7  # of erf⁻¹, where −log(1 − x²) is below this, as it is for all but 1 in 2,000 normal draws
# There, erf⁻¹(x) / x is this minimax ratio of polynomials in √(1 − x²), to 6e-8.
_NUMERATOR = 3.49304, 482.7325, 9772.34923, 40844.35, 29167.7933, 520.14985
_DENOMINATOR = 1.0, 177.005032, 4605.43508, 27723.701, 42658.3174, 15997.2689


def from_libm(name: str, *terms: Term) -> Term:
    dtype, letters = terms[0].dtype, "pqr"[: len(terms)]
    function = in_c(name, dtype)
    if any(term.varies for term in terms):
        parameters = ", ".join(f"{c_type(dtype, True)} {letter}" for letter in letters)
        entry = f"{function}({', '.join(f'{letter}[lane]' for letter in letters)})"
        function = by_lane(f"each_{name}_{c_type(dtype)}", parameters, entry, dtype)
    return called(function, *terms)


def polynomial(coefficients: Sequence[float | Term], x: Term) -> Term:
    """Horner's rule, with the lowest power first."""
    return functools.reduce(lambda value, c: value * x + c, coefficients[-2::-1], x.like(coefficients[-1]))


def log_of_positive(x: Term) -> Term:
    """With x = 2ᵉ m and m near 1, log x = e log 2 + 2 atanh s, where s = (m − 1) / (m + 1)."""
    integers, digits = integers_like(x.dtype), np.finfo(x.dtype).nmant
    exponent = (x.view(integers) - x.dtype.type(0.5**0.5).view(integers)) >> digits
    m = (x.view(integers) - (exponent << digits)).view(x.dtype)
    s = (m - 1) / (m + 1)
    series = polynomial([2 / (2 * n + 1) for n in range(5 if x.dtype == F32 else 11)], s * s)
    return exponent.astype(I32).astype(x.dtype) * math.log(2) + s * series


@c_function
def log(x: Term) -> Term:
    return where(x > 0, where(x < np.inf, log_of_positive(x), x), where(x.equals(0), x.like(-np.inf), np.nan))


@c_function
def log1p(x: Term) -> Term:
    """The quotient undoes the rounding of 1 + x (Goldberg, 1991)."""
    u = 1 + x
    return where(u.equals(1) | u.equals(np.inf), x, log(u) * (x / (u - 1)))


def _expm1_near_zero(r: Term) -> Term:
    return r + r * r * polynomial([1 / math.factorial(n) for n in range(2, 8 if r.dtype == F32 else 14)], r)


@c_function
def exp(x: Term) -> Term:
    """2ⁿ eʳ, where r = x − n log 2 is small. The power comes in two halves, each of which is a normal number."""
    own, integers = np.finfo(x.dtype), integers_like(x.dtype)
    x = minimum(x.like(own.maxexp), maximum(x.like(-own.maxexp), x))
    shifter = x.dtype.type(1.5 * 2**own.nmant)  # a sum with it holds an integer in its last bits
    shifted = x * (1 / math.log(2)) + shifter
    n, whole = shifted - shifter, shifted.view(integers) - shifter.view(integers)
    first, second = (
        ((part + (own.maxexp - 1)) << own.nmant).view(x.dtype) for part in (whole >> 1, whole - (whole >> 1))
    )
    return (1 + _expm1_near_zero(x - n * _LN2_HIGH - n * _LN2_LOW)) * first * second


@c_function
def expm1(x: Term) -> Term:
    return where(absolute(x) < math.log(2) / 2, _expm1_near_zero(x), exp(x) - 1)


@c_function
def tanh(x: Term) -> Term:
    less = expm1(-2 * absolute(x))
    return builtin("copysign", less / (less + 2), x)


@c_function
def erf_inv(x: Term) -> Term:
    """x times a function of 1 − x², which has one form for the centre, and another for the tails (Giles, 2010)."""
    gap = builtin("fma", -x, x, x.like(1))
    if x.dtype == F32:
        root = builtin("sqrt", gap)
        factor = variable(polynomial(_NUMERATOR, root) / polynomial(_DENOMINATOR, root), x.varies)
    else:
        factor = variable(polynomial(_fitted(0, _CENTRE, 24, 1), -log_of_positive(gap) - _CENTRE / 2), x.varies)
    with code.block("if", f"if (RARELY({in_any_lane(outside := ~(gap > math.exp(-_CENTRE)))}))"):
        assign(factor, where(outside, _in_tails(gap), factor))
    return factor * x


@functools.partial(c_function, inline=False)
def _in_tails(gap: Term) -> Term:
    root = builtin("sqrt", -log_of_positive(gap))
    factor = polynomial(_fitted(2.5, 4.1, 10 if gap.dtype == F32 else 21, 2), root - 3.3)
    if gap.dtype != F32:
        factor = where(root < 4.1, factor, polynomial(_fitted(4.1, 6.1, 16, 2), root - 5.1))
    return where(gap > 0, factor, where(gap.equals(0), gap.like(np.inf), np.nan))


@functools.cache
def _fitted(start: float, stop: float, degree: int, power: int) -> list[float]:
    """erf⁻¹(x) / x as a polynomial, about the middle of its range, of t, where `t**power` is −log(1 − x²)."""

    def factor(t: np.ndarray) -> np.ndarray:
        w = ((start + stop) / 2 + t) ** power
        x = np.sqrt(-np.expm1(-w))
        return np.where(w < 1, scipy.special.erfinv(x), scipy.special.erfcinv(np.exp(-w) / (1 + x))) / x

    nodes = np.polynomial.chebyshev.chebpts1(500) * (stop - start) / 2  # so many that their rounding averages out
    fit = np.polynomial.Chebyshev.fit(nodes, factor(nodes), degree)
    fit += np.polynomial.Chebyshev.fit(nodes, factor(nodes) - fit(nodes), degree)  # iterative refinement
    return list(fit.convert(kind=np.polynomial.Polynomial).coef)
